"""O/R addresses as text, mail addresses, and the mapping both ways."""

from fuzz.common import assert_one_line, attempt, text_of
from tests.support import x400_values
from tests.support.addresses import PAIRS, mapper
from x400milter.mail.address import (
    ascii_domain,
    parse_address_list,
    parse_mailbox,
    split_address,
    split_route,
)
from x400milter.mail.envelope import Recipient
from x400milter.mail.esmtp import write_rcpt_to
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ORName
from x400milter.x400.name_codec import ADDRESS, read_name, write_name

MAPPER = mapper()


def seeds():
    full = [x400_values.EVERY_ATTRIBUTE.address, x400_values.AT_A_PSAP.address]
    return [
        *(f"K.J.Aho@Saws.{domain}".encode() for domain in PAIRS),
        *(
            str(MAPPER.to_x400(f"{local}@{domain}")).encode()
            for domain in PAIRS
            for local in ("K.Aho", "k_aho")
        ),
        b'"/DD.BOX=A$=1$/2/S=Roy/GQ=3/O=West Quay/ADMD= /C=CA/"@gw.example',
        *(str(address).encode() for address in full),
        *(MAPPER.to_mail(address).encode() for address in full),
        b"C=GB; A= ; P=Example; O=Widget; OU1=Sales; S=Doe; G=Jo; DDA.tel=1",
        'Jö <@relay.example:"j d"@bücher.example> (c), team: a@[192.0.2.1], b%c@d;'.encode(),
    ]


def check_or_address(address):
    assert ORAddress.from_text(str(address)).key == address.key
    assert address.is_under(address) or not address.levels
    if mailbox := attempt(MAPPER.to_mail, address):
        assert_one_line(mailbox)
        attempt(write_rcpt_to, Recipient(mailbox))
        attempt(MAPPER.to_x400, mailbox)


def check(data):
    text = text_of(data)
    if address := attempt(ORAddress.from_text, text):
        check_or_address(address)
    for parser in (parse_address_list, parse_mailbox, split_address, split_route, ascii_domain):
        attempt(parser, text)
    attempt(MAPPER.domain_to_x400, text)
    if address := attempt(MAPPER.to_x400, text, x400_1984=len(data) % 2 == 1):
        check_or_address(address)
        encoding = ADDRESS.write("ORName", write_name(ORName(address)))
        assert read_name(ADDRESS.read("ORName", encoding)).address.key == address.key
