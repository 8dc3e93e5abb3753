"""A command's end of the link."""

import socket

import pytest

from tests.support.gateway import Gateway
from x400milter.link import control
from x400milter.link.socket import ipc_address, local_socket
from x400milter.runtime.service import state_dir


def test_a_frozen_agent_is_named_also_once_its_backlog_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(control, "_STATE_SECONDS", 0.05)
    config = Gateway(tmp_path, "a").config()
    assert control.agent_state(config) is None
    with socket.socket(socket.AF_UNIX) as frozen:
        frozen.bind(ipc_address(local_socket(state_dir(config))).removeprefix("ipc://"))
        frozen.listen(1)
        for _ in range(3):
            with pytest.raises(control.AgentFrozen, match="has not answered"):
                control.agent_state(config)
        assert control.agent_contacts(config) == {}
