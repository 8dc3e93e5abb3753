"""The readers of HTML and RTF by themselves, which is far quicker than within a whole mail."""

from compressed_rtf import compress

from fuzz.common import attempt, text_of
from fuzz.targets.people import RTF
from x400milter.mail.formatted.html_text import html_to_text
from x400milter.mail.formatted.rtf_text import rtf_to_text
from x400milter.mail.formatted.tnef import expand_rtf

_HTML = (
    b"<!DOCTYPE html><title>t</title><style>p {}</style><!-- c --><h1>Gr&uuml;n &#x1F642; &#0;</h1>"
    b'<ol start="3"><li>a<ul><li><s>b</s></ul></ol><table><tr><td>1<td><th>2</table><pre> a\n b</pre>'
    b"<blockquote><a href='mailto:a@b'>a</a><br><img alt=\"x\" src=cid:p></blockquote><script>1<2</script>"
)


def seeds():
    return [_HTML, RTF, compress(RTF), rb"{\rtf1\ansicpg932\uc2{\*\x y}\'82\'a0\tab\{\~\line}"]


def check(data):
    html_to_text(text_of(data)).encode()
    for rtf in (data, attempt(expand_rtf, data) or b""):
        rtf_to_text(rtf).encode()
