"""The text that a reader sees in HTML, with its paragraphs, lists, table rows and link targets.

One pass of patterns that never go back reads it. Python's html.parser takes quadratic time on some
broken markup, and raises on other.
"""

import html
import re

_TOKEN = re.compile(
    r"<!--.*?(?:-->|\Z)"
    r"|<(?P<unseen>script|style|title)(?![^\s>])(?:.*?</(?P=unseen)\s*+>|.*)"
    r"|<xml\s*+>\s*+<[mowvx]:(?:(?!<xml).)*?</xml\s*+>"  # Office's settings
    r"|<(?P<end>/?)(?P<tag>[a-z][^\s/>]*+)(?P<attributes>(?>[^>=]++|=\s*+(?:\"[^\"]*+\"|'[^']*+')?)*+)>?"
    r"|<[!?][^>]*+>?"
    r"|(?P<text>[^<]++|<)",
    re.DOTALL | re.IGNORECASE,
)
_ATTRIBUTE = re.compile(r"""(?<![\w-])([\w-]++)\s*+=\s*+(?:"([^"]*+)"|'([^']*+)'|(\S++))""")
_DECLARED_CHARSET = re.compile(rb"""<meta[^<>]{0,200}?charset\s*+=\s*+["']?([\w.:-]{1,40})""", re.IGNORECASE)
_HUGE_REFERENCE = re.compile(r"&#[0-9]{20,};?")  # int() refuses thousands of digits
# Mailings pad their preview line with these, which would make a plain text unfit for X.400.
_PADDING = re.compile("(?<!\\S)[\u034f\u200b\u200c\ufeff\xad]++")
_SPACES = re.compile(r"[ \t\r\n\f]++")
_BLANK_LINES = re.compile(r"\n{3,}")
_PARAGRAPHS = frozenset({"p", "table", "blockquote", "pre", "hr", "dl", *(f"h{n}" for n in range(1, 7))})
_LINES = frozenset(
    {"div", "tr", "li", "ul", "ol", "dt", "dd", "caption", "center", "address", "form"}
    | {"section", "article", "header", "footer", "figure"}
)
_NUMBER = re.compile(r"[0-9]{1,9}")
_DEEPEST_QUOTE = 4
_STRUCK_OUT = frozenset({"s", "strike", "del"})


def declared_charset(data: bytes) -> str | None:
    found = _DECLARED_CHARSET.search(data, 0, 4096)
    return found[1].decode() if found else None


def html_to_text(markup: str) -> str:
    """Its lines end in LF."""
    page = _Page()
    for token in _TOKEN.finditer(markup):
        if token["text"]:
            page.text(_unescaped(token["text"]))
        elif token["tag"] and token["end"]:
            page.end(token["tag"].lower())
        elif token["tag"]:
            page.start(token["tag"].lower(), token["attributes"])
    lines = _PADDING.sub("", "".join(page.pieces)).replace("\xa0", " ").split("\n")
    text = _BLANK_LINES.sub("\n\n", "\n".join(line.rstrip() for line in lines)).strip("\n")
    return text + "\n" if text else ""


def _unescaped(text: str) -> str:
    return html.unescape(_HUGE_REFERENCE.sub("\ufffd", text)) if "&" in text else text


def _attribute(attributes: str, name: str) -> str:
    for found in _ATTRIBUTE.finditer(attributes):
        if found[1].lower() == name:
            return _unescaped(found[2] or found[3] or found[4] or "").strip()
    return ""


class _Page:
    def __init__(self) -> None:
        self.pieces: list[str] = []  # each text follows a piece with its line ends and marks
        self._line_ends = 0  # those that are due before the next text
        self._gap = ""  # what is due before it on the same line
        self._marker = ""  # of a list item that has no text yet
        self._numbers: list[int | None] = []  # of the last item in each open list; None for bullets
        self._link: tuple[str, int] | None = None  # its target, and its first piece
        self._preformatted = False
        self._in_row = False  # the table row has a cell
        self._row_has_text = False
        self._bars = 0  # those between cells that are due before the next text
        self._quotes = 0  # how deep the text is quoted
        self._cell_is_empty = False

    def text(self, text: str) -> None:
        if self._preformatted:
            self._write(text.replace("\r\n", "\n"))
            return
        text = _SPACES.sub(" ", text)
        if text.startswith(" "):
            self._gap = self._gap or " "
        if text.strip(" "):
            self._write(text.strip(" "))
            self._gap = " " if text.endswith(" ") else ""

    def start(self, tag: str, attributes: str) -> None:
        if not self._cell_is_empty:  # Word wraps the text of each cell in a paragraph
            self._break_at(tag)
        if tag == "br":
            self._line_ends += 1
        elif tag in ("table", "tr"):
            self._line_ends, self._in_row, self._cell_is_empty = max(self._line_ends, 1), False, False
            self._bars, self._row_has_text = 0, False
        elif tag in ("td", "th"):
            self._end_cell()
            self._bars += self._in_row
            self._in_row = self._cell_is_empty = True
        elif tag in ("ul", "ol"):
            first = _NUMBER.fullmatch(_attribute(attributes, "start"))
            self._numbers.append(None if tag == "ul" else int(first[0]) - 1 if first else 0)
        elif tag == "blockquote":
            self._quotes += 1
        elif tag == "li":
            self._start_item()
        elif tag == "pre":
            self._preformatted = True
        elif tag == "a":
            self._link = _attribute(attributes, "href"), len(self.pieces)
        elif tag == "img" and (description := _attribute(attributes, "alt")):
            self.text(f"[{description}]")
        elif tag == "sup":  # or 10<sup>3</sup> would read as 103
            self._write("^")
        elif tag in _STRUCK_OUT:
            self._write("[struck out: ")

    def end(self, tag: str) -> None:
        self._break_at(tag)
        if tag in ("td", "th"):
            self._end_cell()
        elif tag in ("tr", "table"):
            self._bars = 0
        elif tag == "blockquote":
            self._quotes = max(self._quotes - 1, 0)
        elif tag in ("ul", "ol") and self._numbers:
            self._numbers.pop()
        elif tag == "pre":
            self._preformatted = False
        elif tag == "a" and self._link:
            (target, first), self._link = self._link, None
            shown = "".join(self.pieces[first + 1 :]).strip().rstrip("/")
            is_address = target.lower().startswith(("http:", "https:", "ftp:", "mailto:", "tel:"))
            if is_address and shown not in (target.rstrip("/"), target.partition(":")[2].strip("/")):
                self.text(f" <{target}>")
        elif tag in _STRUCK_OUT:
            self.pieces.append("]")

    def _end_cell(self) -> None:
        """The line end before a row stays due until the row has text."""
        if self._row_has_text:
            self._line_ends = 0
        self._cell_is_empty = False

    def _start_item(self) -> None:
        number = self._numbers[-1] if self._numbers else None
        if number is not None:
            self._numbers[-1] = number + 1
        self._marker = "* " if number is None else f"{number + 1}. "

    def _break_at(self, tag: str) -> None:
        self._line_ends = max(self._line_ends, 2 if tag in _PARAGRAPHS else 1 if tag in _LINES else 0)

    def _write(self, text: str) -> None:
        quote = "> " * min(self._quotes, _DEEPEST_QUOTE)
        if not self.pieces:
            before = quote
        elif self._line_ends:
            before = "\n" * self._line_ends + quote
        else:
            before = " " if self._bars else self._gap
        self.pieces += before + "| " * self._bars + self._marker, text
        self._line_ends, self._gap, self._marker, self._bars = 0, "", "", 0
        self._row_has_text, self._cell_is_empty = True, False
