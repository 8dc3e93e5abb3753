"""The arguments of MAIL and RCPT, read and written: paths, parameters and xtext."""

import re
from collections.abc import Container
from datetime import datetime, timedelta
from typing import Literal

from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic, Failure
from x400milter.mail.envelope import DeliverBy, Envelope, Notify, Recipient

# A source route is read and ignored (RFC 5321 4.1.1.3). The mapping judges the address itself.
_PATH = re.compile(r' *+<(?:@[^:<>" ]++:)?((?>[^"<>\\ ]++|\\.|"(?>[^"\\]++|\\.)*+")*+)>(?: |\Z)')
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")
_HEXCHAR = re.compile(rb"\+([0-9A-Fa-f]{2})")
_NOT_XCHAR = re.compile(rb"[^!-*,-<>-~]")
_BY = re.compile(r"([+-]?[0-9]{1,9});([NR])(T?)")
_PRIORITY = re.compile(r"[+-]?[0-9]")
_SIZE = re.compile(r"[0-9]{1,20}")

_NOTIFY: dict[str, Notify] = {"NEVER": "NEVER", "SUCCESS": "SUCCESS", "FAILURE": "FAILURE", "DELAY": "DELAY"}
_RET: dict[str, Literal["FULL", "HDRS"]] = {"FULL": "FULL", "HDRS": "HDRS"}
_BODY: dict[str, Literal["7BIT", "8BITMIME", "BINARYMIME"]] = {
    "7BIT": "7BIT",
    "8BITMIME": "8BITMIME",
    "BINARYMIME": "BINARYMIME",
}
MAIL_KEYWORDS = frozenset({"ENVID", "RET", "BODY", "SIZE", "BY", "MT-PRIORITY", "SMTPUTF8", "AUTH"})
RCPT_KEYWORDS = frozenset({"NOTIFY", "ORCPT"})
ALL_EXTENSIONS = frozenset({"DSN", "8BITMIME", "DELIVERBY", "MT-PRIORITY"})


def encode_xtext(text: str) -> str:
    """RFC 3461 4."""
    octets = text.encode("utf-8", "replace")
    return _NOT_XCHAR.sub(lambda found: b"+%02X" % found[0][0], octets).decode("ascii")


def decode_xtext(xtext: str) -> str:
    """Keeps a stray `+` or `=`, as Postfix does: the MTA has accepted this mail already."""
    octets = _HEXCHAR.sub(lambda found: bytes([int(found[1], 16)]), xtext.encode("utf-8", "replace"))
    return octets.decode("utf-8", "replace")


def _invalid(status: str, text: str) -> Refused:
    return Refused(Failure(status, text, diagnostic=Diagnostic.INVALID_ARGUMENTS))


def _bad_value(keyword: str, value: str) -> Refused:
    return _invalid("5.5.4", f"{value[:60]!r} is not a value of {keyword}")


def _split(argument: str, keywords: Container[str], bad_address: str) -> tuple[str, dict[str, str]]:
    if _CONTROL.search(argument):
        raise _invalid(bad_address, "the address or a parameter holds a control character, or is not UTF-8")
    path = _PATH.match(argument)
    if not path:
        raise _invalid(bad_address, "write the address as <local@domain>, and quote a local part with spaces")
    parameters: dict[str, str] = {}
    for parameter in argument[path.end() :].split():
        keyword, _, value = parameter.partition("=")
        keyword = keyword.upper()
        if keyword not in keywords:
            raise _invalid("5.5.4", f"the parameter {keyword[:60]} is not supported")
        if keyword in parameters:
            raise _invalid("5.5.4", f"the parameter {keyword} is given twice")
        parameters[keyword] = value
    return path[1], parameters


def _check(parameters: dict[str, str], keyword: str, pattern: re.Pattern[str]) -> re.Match[str] | None:
    if keyword not in parameters:
        return None
    if found := pattern.fullmatch(parameters[keyword].upper()):
        return found
    raise _bad_value(keyword, parameters[keyword])


def read_mail_from(argument: str, now: datetime) -> tuple[Envelope, int]:
    """What follows `MAIL FROM:`, as an envelope with no recipients and the declared size, or 0."""
    sender, parameters = _split(argument, MAIL_KEYWORDS, "5.1.7")
    for keyword, values in (("RET", _RET), ("BODY", _BODY)):
        if keyword in parameters and parameters[keyword].upper() not in values:
            raise _bad_value(keyword, parameters[keyword])
    size = _check(parameters, "SIZE", _SIZE)
    priority = _check(parameters, "MT-PRIORITY", _PRIORITY)
    deliver_by = None
    if by := _check(parameters, "BY", _BY):
        if by[2] == "R" and int(by[1]) <= 0:  # RFC 2852 4
            raise _bad_value("BY", by[0])
        deliver_by = DeliverBy(now + timedelta(seconds=int(by[1])), "R" if by[2] == "R" else "N", bool(by[3]))
    envelope = Envelope(
        sender,
        (),
        envid=decode_xtext(parameters.get("ENVID", "")) or None,
        ret=_RET.get(parameters.get("RET", "").upper()),
        body=_BODY.get(parameters.get("BODY", "").upper()),
        priority=int(priority[0]) if priority else None,
        deliver_by=deliver_by,
    )
    return envelope, int(size[0]) if size else 0


def read_rcpt_to(argument: str) -> Recipient:
    """What follows `RCPT TO:`."""
    address, parameters = _split(argument, RCPT_KEYWORDS, "5.1.3")
    if not address:
        raise _invalid("5.1.3", "the recipient is empty")
    notify = None
    if "NOTIFY" in parameters:
        words = set(parameters["NOTIFY"].upper().split(","))
        if not words <= _NOTIFY.keys() or ("NEVER" in words and len(words) > 1):
            raise _bad_value("NOTIFY", parameters["NOTIFY"])
        notify = frozenset(_NOTIFY[word] for word in words)
    orcpt = parameters.get("ORCPT")
    if orcpt is not None and orcpt.find(";") < 1:
        raise _bad_value("ORCPT", orcpt)
    return Recipient(address, notify, decode_xtext(orcpt) if orcpt else None)


def _path(address: str, bad_address: str) -> str:
    path = f"<{address}>"
    found = _PATH.fullmatch(path)
    if not found or _CONTROL.search(address):
        raise _invalid(bad_address, f"SMTP cannot carry the address {address[:200]!r}")
    return path


def write_mail_from(envelope: Envelope, now: datetime, extensions: Container[str] = ALL_EXTENSIONS) -> str:
    """What follows `MAIL FROM:`, with the parameters of the extensions that the server offers."""
    words = [_path(envelope.sender, "5.1.7")]
    if envelope.body and "8BITMIME" in extensions:
        words.append(f"BODY={envelope.body}")
    if envelope.ret and "DSN" in extensions:
        words.append(f"RET={envelope.ret}")
    if envelope.envid and "DSN" in extensions:
        words.append(f"ENVID={encode_xtext(envelope.envid)}")
    if envelope.priority is not None and "MT-PRIORITY" in extensions:
        words.append(f"MT-PRIORITY={envelope.priority}")
    if (by := envelope.deliver_by) and "DELIVERBY" in extensions:
        seconds = max(-999_999_999, min(999_999_999, int((by.deadline - now).total_seconds())))
        words.append(f"BY={max(seconds, 1) if by.mode == 'R' else seconds};{by.mode}{'T' * by.trace}")
    return " ".join(words)


def write_rcpt_to(recipient: Recipient, extensions: Container[str] = ALL_EXTENSIONS) -> str:
    """What follows `RCPT TO:`."""
    words = [_path(recipient.address, "5.1.3")]
    if recipient.notify and "DSN" in extensions:
        words.append("NOTIFY=" + ",".join(word for word in _NOTIFY if word in recipient.notify))
    if recipient.orcpt and "DSN" in extensions:
        words.append(f"ORCPT={encode_xtext(recipient.orcpt)}")
    return " ".join(words)
