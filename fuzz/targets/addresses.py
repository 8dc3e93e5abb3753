"""O/R addresses as text, mail addresses, and the mapping both ways."""

from fuzz.common import assert_one_line, attempt, samples, text_of
from tests.support import x400_values
from tests.support.addresses import mapper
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
    rows = [line.split(b"\t") for table in samples("gateway/*.tsv", 99_999) for line in table.splitlines()]
    full = [x400_values.EVERY_ATTRIBUTE.address, x400_values.AT_A_PSAP.address]
    return [
        *(cell for row in rows for cell in row[1:3]),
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
