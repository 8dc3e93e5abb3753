"""`x400milter probe`"""

import os
import sys
from pathlib import Path

import click

from x400milter.agent.admin.probe import await_answer, mule_peer_of, send_probe
from x400milter.base.text import printable
from x400milter.cli.options import config_option, json_option
from x400milter.cli.output import print_json
from x400milter.config.load import load


@click.command("probe")
@config_option
@json_option
@click.option(
    "--size", type=click.IntRange(0, 2**31 - 1), metavar="BYTES", help="Ask about a message this long."
)
@click.option(
    "--timeout", type=click.FloatRange(0, 86_400), default=60, show_default=True, help="Seconds to wait."
)
@click.argument("address")
def command(config_path: Path, as_json: bool, size: int | None, timeout: float, address: str) -> None:
    """Ask X.400 whether a message to ADDRESS could be delivered, without sending one.

    The exit code is 0 for yes, 67 for no, and 75 if no answer came in time.

    \b
    Examples:
      x400milter probe Joe.Bloggs@x88.example
      x400milter probe '/S=Bloggs/O=acme/PRMD=x88/ADMD= /C=GB/'
    """
    config = load(config_path)
    if peer := mule_peer_of(config, address):
        text = f"it goes to {peer} by MULE, which has no probes; send a mail with NOTIFY=SUCCESS"
        raise click.BadParameter(text, param_hint="ADDRESS")
    receipt = send_probe(config, address, size)
    for failure in receipt.refused.values():
        click.echo(f"x400milter: {printable(str(failure))}", err=True)
        sys.exit(os.EX_TEMPFAIL if failure.temporary else os.EX_NOUSER)
    answer = await_answer(config, receipt.queue_id, timeout)
    deliverable = answer.event == "delivery report"
    if as_json:
        print_json({"address": answer.recipient, "deliverable": deliverable, "detail": answer.detail})
    else:
        verdict = "deliverable" if deliverable else "not deliverable"
        click.echo(
            printable(f"{answer.recipient}: {verdict}" + (f" ({answer.detail})" if answer.detail else ""))
        )
    sys.exit(0 if deliverable else os.EX_NOUSER)
