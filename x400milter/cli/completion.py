"""What the shell offers for peers and queue IDs. Completion must never print an error."""

import contextlib
import os
from pathlib import Path

import click

from x400milter.config import DEFAULT_PATH, PATH_VARIABLE
from x400milter.config.load import load
from x400milter.config.root import Config

_MOST_IDS = 50


def _config(context: click.Context) -> Config:
    return load(Path(context.params.get("config_path") or os.environ.get(PATH_VARIABLE) or DEFAULT_PATH))


def peers(context: click.Context, _parameter: click.Parameter, begun: str) -> list[str]:
    with contextlib.suppress(Exception):
        return [name for name in _config(context).peer if name.lower().startswith(begun.lower())]
    return []


def peers_and_mail(context: click.Context, parameter: click.Parameter, begun: str) -> list[str]:
    """For a filter, in which `mail` is the local mail system."""
    return [*peers(context, parameter, begun), *(["mail"] if "mail".startswith(begun.lower()) else [])]


def queue_ids(context: click.Context, _parameter: click.Parameter, begun: str) -> list[str]:
    """The newest: in the queue for most `queue` commands, and else in the history."""
    from x400milter.agent.admin.queue_list import ids_beginning_with

    queued = bool(context.parent and context.parent.info_name == "queue" and context.info_name != "dismiss")
    with contextlib.suppress(Exception):
        return ids_beginning_with(_config(context), begun, queued, _MOST_IDS)
    return []
