import codecs

import pytest

from tests.support.environment import shared
from x400milter.base.errors import ConfigError
from x400milter.config.mapping import MappingSection
from x400milter.directory.mapping.open import read_tables
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.address.tables import Tables
from x400milter.x400.address.model import ORAddress

TABLE = "# comment\n\nXEROX.COM#O$Xerox.ADMD$ATT.C$US#\nK.L:PRMD$a:b.ADMD$@.C$US\nJ.K.L#ADMD$j.C$US#\n"


def tables(tmp_path, **contents):
    for name, data in contents.items():
        (tmp_path / name).write_bytes(data)
    return read_tables(MappingSection(**{name: tmp_path / name for name in contents}))


def test_the_longest_match_wins(tmp_path):
    read = tables(tmp_path, domain_to_or=TABLE.encode())
    found = [read.by_domain(domain, gateway=False) for domain in ("a.b.c", "i.j.k.l", "ij.k.l", "xerox.com")]
    assert [rule and str(rule.address) for rule in found] == [
        None,
        "/ADMD=j/C=US/",
        "/PRMD=a:b/ADMD= /C=US/",
        "/O=Xerox/ADMD=ATT/C=US/",
    ]


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TABLE.encode(),
        TABLE.encode("utf-16"),
        TABLE.replace("\n", "\r\n").encode(),
        TABLE.replace("\n", " \t\n  ").encode(),
        TABLE.replace("ADMD", "admd").replace("US#", "US#  # why").rstrip().encode(),
    ],
)
def test_a_table_as_editors_save_it(tmp_path, saved):
    clean = list(tables(tmp_path, domain_to_or=TABLE.encode()).rules())
    assert list(tables(tmp_path, domain_to_or=saved).rules()) == clean


@pytest.mark.parametrize(
    ("pasted", "standard"),
    [
        ("C=DE;A=viat", "ADMD$viat.C$DE"),
        ("C=DE", "C$DE"),
        ("X400:c=DE, a=viat, p=, o=A.B, ou1=x, ou2=y", r"OU$y.OU$x.O$A\.B.PRMD$@.ADMD$viat.C$DE"),
        ("/O=a$/b/PRMD=p/ADMD= /C=DE/", "O$a/b.PRMD$p.ADMD$ .C$DE"),
        ('"C=DE;A=" ";P=p;O=@"', "O$@.PRMD$p.ADMD$ .C$DE"),
        ("C=DE;A=@;P=p", "PRMD$p.ADMD$ .C$DE"),
    ],
)
@pytest.mark.parametrize("table", ["domain_to_or", "or_to_domain", "or_to_gateway"])
@pytest.mark.parametrize("form", ["{}#{}#", "{}:{}", "{}#{}# # why"])
def test_a_prefix_may_be_written_as_any_address(table, form, pasted, standard):
    def rules(prefix):
        sides = ("a.example", prefix) if table.startswith("domain") else (prefix, "a.example")
        found = Tables()
        assert found.read(table, form.format(*sides), "t") == []
        return list(found.rules())

    assert rules(pasted) == rules(standard)


def test_every_bad_line_is_reported_with_its_place(tmp_path):
    lines = {
        "nonsense": "expected KEY#VALUE#",
        "a_b#C$GB#": "not a domain",
        "C$GB#a.example#": "the domain comes first",
        "a#PRMD$UK.AC.ADMD$x.C$GB#": "'AC' is not KEY$VALUE",
        "a#C$GB.ADMD$x#": "out of place",
        "a#S$Doe.ADMD$x.C$GB#": "only C, ADMD",
        f"a#ADMD${'x' * 17}.C$GB#": "ADMD has 17 characters",
        "a#O$é.ADMD$x.C$GB#": "can hold only",
        "C=GB;A=x#a.example#": "the domain comes first",
        "a#C=GB;A=x;S=Doe#": "only C, ADMD",
        "a#C=GB;A=x;S=@#": "only C, ADMD",
        "a#A=x;O=y#": "needs its country",
        "a#C=GB;A=x;O=a_b#": "cannot hold '_'",
        "a#C$GB#junk": "follows the last #",
        "GOOD#ADMD$y.C$GB#": "already mapped to /ADMD=x/C=GB/",
    }
    text = "\n".join(["good#ADMD$x.C$GB#", "Good#ADMD$X.C$GB#", *lines])
    with pytest.raises(ConfigError) as caught:
        tables(tmp_path, domain_to_or=text.encode(), domain_to_gateway=b"good#ADMD$x.C$GB#")
    *problems, last = caught.value.problems
    for number, (problem, cause) in enumerate(zip(problems, lines.values(), strict=True), 3):
        assert problem.startswith(f"{tmp_path}/domain_to_or:{number}: ") and cause in problem
    assert last == f"{tmp_path}/domain_to_gateway:1: good is already in the domain_to_or table"


def test_a_missing_table_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"gone: mapping\.or_to_domain cannot be read"):
        read_tables(MappingSection(or_to_domain=tmp_path / "gone"))


def test_the_tables_of_a_pp_site():
    section = MappingSection(
        domain_to_or=shared("samples/tables/rfc2or"), or_to_domain=shared("samples/tables/or2rfc")
    )
    mapper = AddressMapper("gw.example", ORAddress.from_text("/O=gw/C=GB/"), [read_tables(section)])
    address = mapper.to_x400("j.onions@xtel.co.uk")
    assert str(address) == "/I=j/S=onions/O=XTEL/PRMD=X-Tel Services/ADMD= /C=GB/"
    assert mapper.to_mail(address) == "j.onions@xtel.co.uk"
    assert mapper.to_mail(ORAddress.from_text("/S=a/OU=b/PRMD=dfg/ADMD=dbp/C=de/")) == "a@b.dfg.dbp.de"


def test_a_look_up_makes_one_probe_a_label_whatever_the_size():
    class Counting(dict):
        probes = 0

        def get(self, key):
            self.probes += 1
            return super().get(key)

    source = Tables()
    source.read("domain_to_or", "\n".join(f"d{n}.example#ADMD$a{n}.C$GB#" for n in range(2000)), "table")
    source._rules = Counting(source._rules)
    assert source.by_domain("x.y.d1999.example", gateway=False).address.admd == "a1999"
    assert source._rules.probes == 3
