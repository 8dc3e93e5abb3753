"""A command's end of the link: one request to the agent on this host."""

import contextlib
import os
import pwd
import socket
from collections.abc import Sequence
from pathlib import Path

import zmq

from x400milter.base.errors import Refused, Unavailable
from x400milter.config.root import Config
from x400milter.link.messages import AskState, Contact, Failed, Message, State
from x400milter.link.socket import from_frames, ipc_address, local_socket, to_frames

_ANSWER_SECONDS = 120.0
_STATE_SECONDS = 5.0  # the answer needs no disk and no network


class AgentNotRunning(Unavailable):
    pass


class AgentFrozen(Unavailable):
    """The agent's process exists, but does not answer."""


def operator_name() -> str:
    """Who runs this command. After `sudo` or `su`, that is who has logged in."""
    with contextlib.suppress(OSError, KeyError, ValueError, OverflowError):
        return (
            os.environ.get("SUDO_USER") or pwd.getpwuid(int(Path("/proc/self/loginuid").read_text())).pw_name
        )
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return f"uid {os.getuid()}"


def _address(config: Config) -> str:
    """ZeroMQ would wait for a socket that nobody listens at, so a plain connection asks first."""
    path = local_socket(config.gateway.state_dir)
    try:
        address = ipc_address(path)
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            with contextlib.suppress(BlockingIOError):  # the backlog of a frozen agent fills up
                probe.connect(os.fsencode(address.removeprefix("ipc://")))
    except PermissionError:
        raise Unavailable(f"cannot reach the agent at {path}; run this as the agent's user") from None
    except OSError:
        raise AgentNotRunning(f"the agent is not running (nothing listens at {path})") from None
    return address


def ask[M: Message](
    config: Config,
    request: Message,
    expected: type[M],
    contents: Sequence[bytes] = (),
    seconds: float = _ANSWER_SECONDS,
) -> M:
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger = 0
        dealer.connect(_address(config))
        dealer.send_multipart(to_frames(1, request, contents))
        if not dealer.poll(int(seconds * 1000)):
            raise AgentFrozen(f"the agent is running, but has not answered for {seconds:g} s")
        _, answer, _ = from_frames(dealer.recv_multipart())
    if isinstance(answer, expected):
        return answer
    if isinstance(answer, Failed) and not answer.failure.temporary:
        raise Refused(answer.failure)
    raise Unavailable(
        answer.failure.text if isinstance(answer, Failed) else "the agent is of another release"
    )


def agent_state(config: Config) -> State | None:
    """None if it is not running. Raises AgentFrozen."""
    try:
        return ask(config, AskState(), State, seconds=_STATE_SECONDS)
    except AgentNotRunning:
        return None


def agent_contacts(config: Config) -> dict[str, Contact]:
    """How the last attempts to reach each hop went. Only a running agent knows."""
    try:
        state = agent_state(config)
    except AgentFrozen:
        return {}
    return state.hops if state else {}
