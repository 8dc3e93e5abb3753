"""The subject that the agent reads from a content for the history."""

from msgspec.structs import replace

from tests.support.x400_values import FULL_IPM, IPNS, SMALL_IPM, SMALL_MESSAGE
from x400milter.agent.formats.x400.subject import subject_of
from x400milter.x400.p2.content import encode_content

IS_BER = True


def seeds():
    titled = replace(SMALL_IPM, heading=replace(SMALL_IPM.heading, subject=FULL_IPM.heading.subject))
    return [bytes(encode_content(content)) for content in (titled, FULL_IPM, IPNS[0])]


def check(data):
    (subject_of(replace(SMALL_MESSAGE, content=data)) or "").encode()
