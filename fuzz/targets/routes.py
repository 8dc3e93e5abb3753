"""Route files, the search through them, directory names and the expressions of routing filters."""

from pathlib import Path

from fuzz.common import attempt, manual_blocks, only_files, text_of
from fuzz.targets.config import GATEWAY
from x400milter.agent.mta.router import Router
from x400milter.agent.queue.model import MAIL
from x400milter.config.load import load
from x400milter.routing.expression import Expression
from x400milter.routing.names import folded, name_ber, name_text, parse_name
from x400milter.routing.query import RoutingQuery
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ORName

_PEERS = b"".join(b'[peer.%c]\naddress = "192.0.2.1"\npassword = "p"\n' % name for name in b"bcd")
with only_files({"fuzz.toml": GATEWAY + b'[routing]\nfile = "routes.toml"\n' + _PEERS}):
    CONFIG = load(Path("fuzz.toml"))
RECIPIENTS = [
    ORName(ORAddress.from_text(text))
    for text in ("/S=Doe/PRMD=a/ADMD= /C=GB/", "/DD.n=12/S=Roe/O=Z/ADMD=x/C=FR/", "/X121=12/ADMD=x/C=FR/")
]
_ROUTES = b"""\
trees = ["open", "last"]
tree.last."/".mtas = { d = 5 }
target.t.mtas = { c = 0, m = 3 }
[tree.open]
"/PRMD=a/ADMD= /C=GB/" = { all_children_present = true, suggest = true, max_size = 99, eits = ["2.6.3.4.2"] }
"/S=Doe/PRMD=a/ADMD= /C=GB/" = { redirects = [{ address = "/S=Roe/O=Z/ADMD=x/C=FR/" }] }
"/S=Dot/PRMD=a/ADMD= /C=GB/" = { supporting_mtas = { a = 0 }, content_types = ["22"] }
"/O=Z/ADMD=x/C=FR/" = { filters = [{ attribute = "S", regex = "^R.*e$", node = "t" }] }
"/ADMD=x/C=FR/" = { mtas = { b = 1, m = 2 }, on_failure = "stop" }
"/ADMD=y/C=FR/" = { alias = "open:/ADMD=x/C=FR/" }
"/ADMD=z/C=FR/" = { access = ["t"] }
"/C=DE/" = { non_delivery = { reason = 1, diagnostic = 0, text = "gone" } }
[mta.m]
address = "192.0.2.2"
protocols = ["1988"]
will_route = [{ originators = ["/C=GB/"] }]
"""


def seeds():
    with only_files({"routes.toml": _ROUTES}):
        Router(CONFIG)  # a seed that is refused would leave the search untried
    return [
        _ROUTES,
        *manual_blocks(b"toml", "routing.md"),
        rb"^\([a-cx]*\)\{1,3\}[^[:digit:]]+(R|o)?.e$",
        rb"cn=a\,b+ou=#0c0161, o=\C3\B6,c=GB",
    ]


def check(data):
    text = text_of(data)
    if expression := attempt(Expression, text):
        attempt(expression.search, "Roe 123 " * 8)
    if name := attempt(parse_name, text):
        assert folded(parse_name(name_text(name))) == folded(name)
        attempt(name_ber, name)
    with only_files({"routes.toml": data}):
        router = attempt(Router, CONFIG)
    for recipient in RECIPIENTS if router else ():
        for origin in (MAIL, "b"):
            query = RoutingQuery(originator=RECIPIENTS[0].address, size=100, content_type=22)
            assert attempt(router.final_hops, recipient, origin, query, []) != ()
