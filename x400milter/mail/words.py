"""Text beyond ASCII in a header: encoded words (RFC 2047) and raw 8-bit bytes."""

import binascii
import re
from collections.abc import Iterator

from x400milter.mail.charsets import decode_text

_ENCODED_WORD = re.compile(r"=\?([\w.:+-]{1,40})(?:\*[\w-]{0,40})?\?([BbQq])\?([^?\0-\x1f]*+)\?=", re.ASCII)
_NOT_BASE64 = re.compile(r"[^A-Za-z0-9+/]")
# Text that cannot stand in a field as it is: it is not ASCII, looks encoded, or cannot be folded.
_NEEDS_ENCODING = re.compile(r"[^ -~\t]|=\?|(?<![!-~])[!-~]{900}")
_LATIN_1 = re.compile(r"[\t -~\xa0-\xff]*")
_SAFE_IN_Q = frozenset(b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789!*+-/")
_Q = ["_" if byte == 0x20 else chr(byte) if byte in _SAFE_IN_Q else f"={byte:02X}" for byte in range(256)]
# Short enough for a line of 76 characters that begins with "Subject: " (RFC 2047 2).
_ENCODED_TEXT = 48


def decode_8bit(raw: bytes) -> str:
    """Unlabelled bytes: UTF-8 if they can be (RFC 6532), and otherwise Latin-1, which loses none."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def decode_words(value: str) -> str:
    """The text with its encoded words decoded. One in an unknown charset stays as it is."""
    if "=?" not in value:
        return value
    pieces: list[str] = []
    at = 0
    after_word = False
    for run in _runs(value):
        start, end = run[0].start(), run[-1].end()
        text = _decoded(run)
        gap = value[at:start]
        if not (after_word and text is not None and not gap.strip(" \t")):
            pieces.append(gap)
        pieces.append(value[start:end] if text is None else text)
        at, after_word = end, text is not None
    return "".join(pieces) + value[at:]


def _runs(value: str) -> Iterator[list[re.Match[str]]]:
    """Neighbouring words in one charset. Some writers cut a character in two between them."""
    run: list[re.Match[str]] = []
    for word in _ENCODED_WORD.finditer(value):
        if run and (word[1].lower() != run[-1][1].lower() or value[run[-1].end() : word.start()].strip()):
            yield run
            run = []
        run.append(word)
    if run:
        yield run


def _decoded(run: list[re.Match[str]]) -> str | None:
    charset = run[0][1]
    try:
        parts = [_word_bytes(charset, word[2], word[3]) for word in run]
    except binascii.Error:
        return None
    texts = [text for part in parts if (text := decode_text(part, charset)) is not None]
    return "".join(texts) if len(texts) == len(parts) else decode_text(b"".join(parts), charset)


def _word_bytes(charset: str, encoding: str, text: str) -> bytes:
    if encoding in "Qq":
        # Some writers leave 8-bit bytes unquoted. This undoes what `decode_8bit` made of them.
        as_utf8 = "utf" in charset.lower() or max(text, default="") > "\xff"
        return binascii.a2b_qp(text.encode("utf-8" if as_utf8 else "latin-1", "replace"), header=True)
    return binascii.a2b_base64(_NOT_BASE64.sub("", text) + "==")


def encode_words(text: str) -> str:
    """ASCII that reads as `text` in an unstructured field."""
    return as_encoded_words(text) if _NEEDS_ENCODING.search(text) else text


def as_encoded_words(text: str) -> str:
    """All of `text` as encoded words, which are safe in a phrase and in a comment too."""
    charset = "ISO-8859-1" if _LATIN_1.fullmatch(text) else "UTF-8"  # RFC 2156 3.3.4
    characters = [character.encode(charset, "replace") for character in text]
    quoted = ["".join([_Q[byte] for byte in character]) for character in characters]
    use_q = sum(map(len, quoted)) <= 2 * sum(map(len, characters))
    room = _ENCODED_TEXT if use_q else _ENCODED_TEXT // 4 * 3
    words = []
    for start, end in _spans([len(unit) for unit in (quoted if use_q else characters)], room):
        if use_q:
            words.append(f"=?{charset}?Q?{''.join(quoted[start:end])}?=")
        else:
            encoded = binascii.b2a_base64(b"".join(characters[start:end]), newline=False)
            words.append(f"=?{charset}?B?{encoded.decode()}?=")
    return " ".join(words)


def _spans(sizes: list[int], room: int) -> Iterator[tuple[int, int]]:
    start = used = 0
    for at, size in enumerate(sizes):
        if used + size > room:
            yield start, at
            start, used = at, 0
        used += size
    if sizes:
        yield start, len(sizes)
