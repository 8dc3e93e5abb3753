import pytest

from x400milter.mail.charsets import decode_leniently
from x400milter.mail.formatted.html_text import html_to_text
from x400milter.mail.formatted.rtf_text import rtf_to_text


@pytest.mark.parametrize(
    ("markup", "text"),
    [
        ("<head><title>t</title><style>p{}</style></head><p>a\n  b<br>c<p>d", "a b\nc\n\nd\n"),
        ("<!DOCTYPE html><!--[if mso]>x<![endif]--><![if x]>5 &lt; 6 &euro;&nbsp;1 < 2", "5 < 6 € 1 < 2\n"),
        ("<b>Mon</b>day <i>at</i> 9<script>a<b</script>", "Monday at 9\n"),
        ("<ol><li>a<li><p>b</ol><ul><li>c</ul>", "1. a\n\n2. b\n* c\n"),
        ("<table><tr><td><p>40</p></td><td></td><td><p>box</p></td><tr><td>2<td>3", "40 | | box\n2 | 3\n"),
        ("<a title='a>b' href='https://a.example/?x&amp;y'>Pay</a>", "Pay <https://a.example/?x&y>\n"),
        ('<a href="mailto:a@b.example">a@b.example</a> <img alt=Logo src=x>', "a@b.example [Logo]\n"),
        ("<pre>a  b\r\n c</pre>", "a  b\n c\n"),
        ("<s>50</s> 10<sup>3</sup>", "[struck out: 50] 10^3\n"),
        ("&#" + "9" * 5000 + ";<a href='", "\ufffd\n"),
        ("<p> </p>", ""),
        ("<tr><td>A</td><td>3</td></tr><tr><td></td><td>5</td></tr><tr><td><td><td>6", "A | 3\n| 5\n| | 6\n"),
        ("Total<table><tr><td></td><td>5</td><td></td></tr></table>6", "Total\n\n| 5\n\n6\n"),
        ("<blockquote>5 EUR<br>each</blockquote>No, 6", "> 5 EUR\n> each\n\nNo, 6\n"),
        ("<xml><w:View>Normal</w:View></xml><ol start=4><li>a", "4. a\n"),
        ("News &zwnj;&nbsp;&#847;&zwnj;<p>a&zwnj;b", "News\n\na\u200cb\n"),
        ('<p>A</p><xml id="d" src="a.xml"/><p>Pay 500', "A\n\nPay 500\n"),
        ("In an <xml> element. Pay <xml><total>500</total></xml>", "In an element. Pay 500\n"),
        ("<xml><o:a>Pay 500", "Pay 500\n"),
        ("Total 10<table><td>20</td><td>30</td></table>", "Total 10\n\n20 | 30\n"),
        ('<blockquote><a href="http://x.example">http://x.example</a>', "> http://x.example\n"),
        ('<td>1<td><a href="http://x.example">http://x.example</a>', "1 | http://x.example\n"),
    ],
    ids=range(22),
)
def test_html(markup, text):
    assert html_to_text(markup) == text


def test_rtf():
    rtf = rb"{\rtf1\ansicpg1251{\fonttbl{\f0 Arial;}}{\*\x y}5 \u8364?\par \'c4\'e0 \{\u-10179?\u-8638?}"
    assert rtf_to_text(rtf) == "5 €\nДа {🙂"


@pytest.mark.parametrize(
    ("data", "charset", "text"),
    [
        (b"\xc3\xbc \xfc \x80", "utf-8", "ü ü €"),
        (b"\x93a\x94", "iso-8859-1", "“a”"),
        (b'\x1b$B$"\x1b(B', "x-unknown", "あ"),
        (b"\x82\xa0\x82", "shift_jis", "あ\ufffd"),
    ],
)
def test_a_wrong_charset_is_guessed(data, charset, text):
    assert decode_leniently(data, charset) == text
