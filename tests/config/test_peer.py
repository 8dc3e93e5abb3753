import pytest

from x400milter.config.peer import Sender


@pytest.mark.parametrize(
    ("setting", "covered", "others"),
    [
        ("Anna@Example.org", ["anna@example.ORG", '"anna"@example.org'], ["bob@example.org", "anna@a.org"]),
        ("example.org", ["bob@example.org"], ["bob@sub.example.org", "example.org@evil.example"]),
        ("@example.org", ["bob@example.org"], ["bob@sub.example.org"]),
        ("*@example.org", ["bob@example.org"], ["bob@sub.example.org"]),
        (".example.org", ["bob@sub.example.org"], ["bob@example.org", "bob@badexample.org"]),
        ("*", ["bob@example.org"], []),
    ],
)
def test_a_sender_is_a_mailbox_or_a_domain(setting, covered, others):
    assert list(filter(Sender.from_text(setting).covers, covered + others)) == covered


@pytest.mark.parametrize("setting", ["", "anna@", "a@b.example, c@d.example", "/C=GB/", "anna@.example.org"])
def test_anything_else_is_refused(setting):
    with pytest.raises(ValueError, match="neither a mail address nor a mail domain"):
        Sender.from_text(setting)
