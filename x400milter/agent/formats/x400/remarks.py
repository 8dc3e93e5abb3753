"""Puts a remark of ours into a report from a peer, where the reader of its DSN will see it."""

from msgspec.structs import replace

from x400milter.agent.formats.x400.message import X400Report
from x400milter.agent.formats.x400.reports import as_information
from x400milter.base.limits import WIDEST_LIMITS
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.report import Report


def with_remark(stored: X400Report, remark: str) -> X400Report:
    report = decode_apdu(stored.content, WIDEST_LIMITS)
    assert isinstance(report, Report)
    recipients = tuple(
        replace(
            r, supplementary_information=as_information(f"({remark}) {r.supplementary_information or ''}")
        )
        for r in report.recipients
    )
    report = replace(report, recipients=recipients)
    return X400Report(report, encode_apdu(report, strict=False))
