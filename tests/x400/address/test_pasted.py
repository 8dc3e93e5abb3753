from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.addresses import or_addresses
from x400milter.base.errors import AddressError
from x400milter.x400.address.model import ORAddress

read = ORAddress.from_text
quick = settings(derandomize=True, deadline=None, max_examples=150, database=None)
CARD = "C=DE;A=viat;O=Acme AG;S=Doe;G=Jo"
STANDARD = "/G=Jo/S=Doe/O=Acme AG/ADMD=viat/C=DE/"


@pytest.mark.parametrize(
    "text",
    [
        "C=DE;A=viat;P=;O=Acme AG;OU1=;OU2= ;S=Doe;G=Jo;I=;CN=;DDA:x=",
        "C=DE;A=viat;O=Acme AG;SN=Doe;gn=Jo",
        'C="DE"; A = "viat"; P=""; O="Acme AG" ;S=Doe;G=Jo',
        "C=DE, A=viat; O=Acme AG,S=Doe; G=Jo",
        "C=DE;A=viat;O=Acme\r\n  AG;S=Doe;G=Jo",
        "C = DE\nA = viat\nP =\nO = Acme AG\nS = Doe\nG = Jo\n",
        "/C=DE, A=viat, O=Acme AG, S=Doe, G=Jo",
        "/G=Jo/SN=Doe/\n  O=Acme\u00a0AG/ADMD=viat/C=DE/",
        *(
            form.format(text)
            for text in (CARD, STANDARD)
            for form in ("X400:{}", "x.400: {}", "\ufeff{}\u200b")
        ),
        *(form.format(CARD) for form in ('"{}"', "'{}'", "<{}>", "[X400:{}]", "({}).", 'X400:"{};"', "“{}”")),
        *(
            CARD.replace(";", mark)
            for mark in (";;", "; ;", ",", " , ", "\t", ";\r\n", "\r\n", ";\u00a0", " ")
        ),
        CARD.replace("=", "=\t"),
        CARD.replace(";", ", ") + ",",
    ],
)
def test_one_address_as_people_paste_it(text):
    assert str(read(text)) == STANDARD


@pytest.mark.parametrize(
    ("text", "standard"),
    [
        ('C=DE;A=" ";P=p', "/PRMD=p/ADMD= /C=DE/"),
        ("C=DE;A=' ';P=p", "/PRMD=p/ADMD= /C=DE/"),
        ("C=DE, A= , P=p", "/PRMD=p/ADMD= /C=DE/"),
        ("C=DE;A=\u00a0;P=p", "/PRMD=p/ADMD= /C=DE/"),
        ("/PRMD=p/ADMD=\n/C=DE/", "/PRMD=p/ADMD= /C=DE/"),
        ("C=DE;A=;P=p", "/PRMD=p/ADMD=/C=DE/"),
        ("C=DE;A=viat;UAID=2049", "/UA-ID=2049/ADMD=viat/C=DE/"),
        ("C=US, A=x, O=Acme, Inc., S=O\u2019Hara", "/S=O'Hara/O=Acme, Inc./ADMD=x/C=US/"),
        ("C=DK;A=x;O=Acme A/S;S=(Doe)", "/S=(Doe)/O=Acme A$/S/ADMD=x/C=DK/"),
        ('C=US, A=x, O="a, s=b"', "/O=a, s$=b/ADMD=x/C=US/"),
        ("C=US;A=x;DD.dn=cn=a,o=b", "/DD.dn=cn$=a,o$=b/ADMD=x/C=US/"),
        ("/O=a, s=b/ADMD=x/C=US/", "/O=a, s$=b/ADMD=x/C=US/"),
        ("X400:/O=/ADMD=x/C=US/", "/O=/ADMD=x/C=US/"),
    ],
)
def test_what_belongs_to_a_value_stays(text, standard):
    assert str(read(text)) == standard


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("C=DE;A=viat;O=Ac\nme", "may or may not stand for a space"),
        ("C=DE;S=a;SN=b", "twice"),
        ("C=DE, A=viat, Z=1", "'Z' is not an attribute"),
        ("C=DE;A=viat;S=;G=Jo", "needs its surname"),
        ("<C=DE;A=viat", "'<C' is not an attribute"),
        *((text, "empty") for text in ("X400:", '""', "P=;O=;", ";;")),
    ],
)
def test_what_is_in_doubt_is_refused(text, cause):
    with pytest.raises(AddressError, match=cause):
        read(text)


@quick
@given(or_addresses())
def test_a_label_and_brackets_change_no_address(address):
    assert read(f"X400:<{address}>").key == address.key


@quick
@given(st.lists(st.sampled_from([*'/;=$,"<> \t\na', "S=", "A=", "U-O=", "{9999999}", "X400:"])).map("".join))
def test_any_text_is_an_address_or_an_address_error(text):
    with suppress(AddressError):
        assert str(read(text)).isprintable()
