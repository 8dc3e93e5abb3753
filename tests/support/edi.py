"""Interchanges for tests, and the samples with the forms that can hold each."""

from tests.support.environment import shared

EDI_BODIES = ("bp14", "ia5", "latin1", "ftbp", "x435")
PASSWORD = b"S3CRETPW"


def order(reference="4711", end=b"\n", name=b"MILLER"):
    segments = (
        b"UNB+UNOC:3+ACME:14+GLOBEX:14+260101:0900+%b+%b" % (reference.encode(), PASSWORD),
        b"UNH+1+ORDERS:D:96A:UN",
        b"NAD+BY+++" + name,
        b"UNT+3+1",
        b"UNZ+1+" + reference.encode(),
    )
    return (b"'" + end).join(segments) + b"'"


def samples():
    paths = sorted(shared("samples/edi").rglob("*.edi"))
    assert len(paths) == 17
    return {path.name: path.read_bytes() for path in paths}


def can_hold(edi_body, octets):
    return edi_body != "ia5" or octets.isascii()


def media_type(octets):
    by_tag = {b"ISA": "application/edi-x12", b"STX": "application/edi-consent"}
    return by_tag.get(octets[:3], "application/edifact")
