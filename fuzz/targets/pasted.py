"""O/R addresses as people paste them, also in a table's line and as the prefix of a route."""

from fuzz.common import attempt, text_of
from fuzz.targets.addresses import check_or_address
from x400milter.directory.routes.prefixes import prefix_path
from x400milter.mixer.address.tables import parse_rule
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.parser import is_meant_as_address


def seeds():
    texts = (
        "X400:C=GB;A= ;P=Example;O=Widget;S=Doe;G=Jo;DDA:SMTP=jo@a.example;",
        '“C=DE, ADMD=viat, O="A, B", OU1=Sales, SN=Roe”.',
        "<G=Jo S=Doe O=Widget A=' ' C=GB>",
        "S=Doe\r\n\tO=A$/B\u00a0C\r\nP=x\tA=y\nC=262",
        "/G=Jo/I=K/S=Doe/OU=a/OU=b/O=c/PRMD=d/ADMD= /C=GB/",
        "/U-S=M{252}ller/U-G={128578}/U-OU1=a/U-CN=b/ADMD=x/C=DE/",
    )
    return [text.encode() for text in texts]


def check(data):
    text = text_of(data)
    is_meant_as_address(text)
    if address := attempt(ORAddress.from_text, text):
        check_or_address(address)
    attempt(parse_rule, "domain_to_or", "a.example", text)
    attempt(prefix_path, text)
