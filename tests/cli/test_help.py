import os
import subprocess

import click
import pytest
from click.testing import CliRunner

from tests.support.environment import COMMAND
from x400milter.cli.root import root


def leaves(command, path="x400milter"):
    if not isinstance(command, click.Group):
        yield path, command
        return
    context = click.Context(command)
    for name in command.list_commands(context):
        yield from leaves(command.get_command(context, name), f"{path} {name}")


@pytest.mark.parametrize(("path", "command"), list(leaves(root)), ids=lambda value: str(value).strip("<>"))
def test_every_command_has_an_example_and_help_for_each_option(path, command):
    assert path in command.help
    assert [p.name for p in command.params if isinstance(p, click.Option) and not p.help] == []


def test_the_shell_completes_commands():
    environment = {
        "_X400MILTER_COMPLETE": "bash_complete",
        "COMP_WORDS": "x400milter queue re",
        "COMP_CWORD": "2",
    }
    done = subprocess.run([COMMAND], env=os.environ | environment, capture_output=True, text=True)
    assert done.stdout.split() == ["plain,release", "plain,retry"]


@pytest.mark.parametrize("group", [[], ["peer"], ["config"], ["queue"]], ids=str)
def test_a_list_of_commands_has_whole_sentences(group):
    listed = CliRunner().invoke(root, [*group, "--help"], terminal_width=80).stdout.partition("Commands:")[2]
    assert listed.endswith(".\n")
    assert "...\n" not in listed
