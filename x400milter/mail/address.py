"""Mail addresses, mailboxes and groups (RFC 5322 3.4 and 4.4).

The `email` package drops comments and source routes, and loses quotes when it folds.
"""

import re

import idna
from msgspec import Struct

from x400milter.base.errors import AddressError
from x400milter.mail.lexer import ATOM, QUOTED_STRING, Token, comment, phrase, quote, tokenize, unescape

_DOT_ATOM_TEXT = rf"{ATOM}(?>\.{ATOM})*+"
_DOMAIN_TEXT = rf"(?:{_DOT_ATOM_TEXT}|\[[!-;=?A-Z^-~]*+\])"
_DOT_ATOM = re.compile(_DOT_ATOM_TEXT)
_DOMAIN = re.compile(_DOMAIN_TEXT)
# Stray dots are against the grammar, but mobile carriers have handed out such addresses.
_WORD = f"(?:{ATOM}|{QUOTED_STRING})"
_LOCAL_PART = re.compile(rf"\.*+{_WORD}(?>\.++{_WORD})*+\.*+")
_QUOTED_STRING = re.compile(QUOTED_STRING)
_ROUTE = re.compile(rf"@{_DOMAIN_TEXT}(?>[,:]@{_DOMAIN_TEXT})*+:")
_HOP = re.compile(f"@({_DOMAIN_TEXT})")
_PLAIN_ADDRESS = rf"{_DOT_ATOM_TEXT}@{_DOT_ATOM_TEXT}"
# The usual spellings of a mailbox in a list, which need no tokens.
_USUAL_MAILBOX = re.compile(
    rf" *+(?:(?P<bare>{_PLAIN_ADDRESS})"
    rf'|(?:(?P<words>{ATOM}(?> {ATOM})*+)|"(?P<quoted>[^"\\]*+)")? *+<(?P<address>{_PLAIN_ADDRESS})>)'
    r" *+(?:,|\Z)"
)


class Mailbox(Struct, frozen=True):
    address: str  # the addr-spec, with its quotes
    name: str = ""  # without quotes; encoded words are left as they are
    comments: tuple[str, ...] = ()
    route: tuple[str, ...] = ()

    @property
    def path(self) -> str:
        """What stands between the angle brackets."""
        return join_route(self.route, self.address)

    def __str__(self) -> str:
        path = self.path
        words = [phrase(self.name)] if self.name else []
        words.append(f"<{path}>" if self.name or path.startswith("@") else path)
        return " ".join([*words, *map(comment, self.comments)])


class Group(Struct, frozen=True):
    name: str
    members: tuple[Mailbox, ...] = ()
    comments: tuple[str, ...] = ()

    def __str__(self) -> str:
        members = ",".join(f" {member}" for member in self.members)
        return " ".join([f"{phrase(self.name)}:{members};", *map(comment, self.comments)])


def split_route(path: str) -> tuple[tuple[str, ...], str]:
    """`@a,@b:user@c` gives the hops a and b, and `user@c`."""
    found = _ROUTE.match(path)
    return (tuple(_HOP.findall(found[0])), path[found.end() :]) if found else ((), path)


def join_route(route: tuple[str, ...], address: str) -> str:
    return f"@{',@'.join(route)}:{address}" if route else address


def is_local_part(text: str) -> bool:
    """Whether this can stand before the @ as it is."""
    return _LOCAL_PART.fullmatch(text) is not None


def split_address(address: str) -> tuple[str, str]:
    """The local part without its quoting, and the domain.

    A local part that lacks the quotes it needs is taken literally: MTAs and shells remove them.
    """
    local, _, domain = address.rpartition("@")
    if not address.isprintable():
        raise AddressError(f"{address[:200]!r} is not a mail address: it holds a control character")
    if not local or not _DOMAIN.fullmatch(domain):
        raise AddressError(f"{address[:200]!r} is not a mail address such as user@example.org")
    if '"' in local and is_local_part(local):
        local = _QUOTED_STRING.sub(lambda found: unescape(found[0][1:-1]), local)
    return local, domain


def join_address(local: str, domain: str) -> str:
    return f"{local if _DOT_ATOM.fullmatch(local) else quote(local)}@{domain}"


def ascii_domain(domain: str) -> str:
    """The domain with A-labels (RFC 5890) in place of those that are not ASCII."""
    if domain.isascii():
        return domain
    try:
        return idna.encode(domain, uts46=True).decode("ascii")
    except UnicodeError as error:
        raise AddressError(f"{domain[:200]!r} is not an internationalised domain name: {error}") from None


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = tokenize(text)
        self._at = 0
        self._comments: list[str] = []

    def _peek(self) -> Token | None:
        """The next token that is not a comment. Comments wait for the mailbox being read."""
        while self._at < len(self._tokens):
            token = self._tokens[self._at]
            if token.kind != "comment":
                return token
            self._comments.append(token.text)
            self._at += 1
        return None

    def _accept(self, special: str) -> bool:
        token = self._peek()
        if token is None or not token.is_special(special):
            return False
        self._at += 1
        return True

    def _expect(self, special: str) -> None:
        if not self._accept(special):
            token = self._peek()
            raise AddressError(
                f"expected {special!r} " + (f"at {token.raw[:40]!r}" if token else "at the end")
            )

    def _take_comments(self) -> tuple[str, ...]:
        self._peek()
        comments, self._comments = tuple(self._comments), []
        return comments

    def _words(self) -> list[Token]:
        words = []
        while (token := self._peek()) and (token.kind != "special" or token.text == "."):
            if self._at and self._tokens[self._at - 1].kind == "comment":
                token = Token(token.kind, token.text, token.raw, spaced=True)
            words.append(token)
            self._at += 1
        return words

    @staticmethod
    def _dotted(words: list[Token]) -> str:
        """Space may stand around a dot (RFC 5322 4.4). Elsewhere it is kept, and fails the check."""
        return "".join(
            " " + word.raw if at and "." not in (word.raw, words[at - 1].raw) else word.raw
            for at, word in enumerate(words)
        )

    @staticmethod
    def _phrase(words: list[Token]) -> str:
        return "".join(" " + word.text if at and word.spaced else word.text for at, word in enumerate(words))

    def _domain(self) -> str:
        domain = self._dotted(self._words())
        if not _DOMAIN.fullmatch(domain) or not domain.isprintable():
            raise AddressError(f"{domain[:80]!r} is not a domain")
        return domain

    def _address(self, words: list[Token]) -> str:
        local = self._dotted(words)
        if not is_local_part(local) or not local.isprintable():
            raise AddressError(f"{local[:80]!r} is not a local part")
        self._expect("@")
        return f"{local}@{self._domain()}"

    def _route(self) -> tuple[str, ...]:
        hops = []
        while self._accept("@"):
            hops.append(self._domain())
            if not self._accept(","):
                self._expect(":")
        return tuple(hops)

    def _mailbox(self, words: list[Token]) -> Mailbox:
        if not self._accept("<"):
            return Mailbox(self._address(words), "", self._take_comments())
        route = self._route()
        address = self._address(self._words())
        self._expect(">")
        return Mailbox(address, self._phrase(words), self._take_comments(), route)

    def _group(self, name: str) -> Group:
        comments, self._comments = tuple(self._comments), []
        members = []
        while not self._accept(";"):
            if self._peek() is None:
                self._expect(";")
            if not self._accept(","):
                members.append(self._mailbox(self._words()))
                if not ((token := self._peek()) and token.is_special(";")):
                    self._expect(",")
        return Group(name, tuple(members), comments + self._take_comments())

    def address_list(self) -> tuple[Mailbox | Group, ...]:
        found: list[Mailbox | Group] = []
        while self._peek():
            if self._accept(","):
                continue
            words = self._words()
            found.append(
                self._group(self._phrase(words)) if words and self._accept(":") else self._mailbox(words)
            )
            if self._peek():
                self._expect(",")
        if self._comments:
            raise AddressError("a comment belongs to no address")
        return tuple(found)


def parse_address_list(text: str) -> tuple[Mailbox | Group, ...]:
    """Reads the value of a field such as To. Raises AddressError rather than drop any of it."""
    usual, at = [], 0
    while found := _USUAL_MAILBOX.match(text, at):
        usual.append(Mailbox(found["bare"] or found["address"], found["words"] or found["quoted"] or ""))
        at = found.end()
    return tuple(usual) if at == len(text) and text.isprintable() else _Parser(text).address_list()


def parse_mailbox(text: str) -> Mailbox:
    found = parse_address_list(text)
    if len(found) != 1 or not isinstance(found[0], Mailbox):
        raise AddressError(f"{text[:200]!r} is not one mailbox")
    return found[0]
