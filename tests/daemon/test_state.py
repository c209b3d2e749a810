"""The file that a daemon remembers by."""

import asyncio
from ipaddress import ip_address

from mpathd.config.node import NodeConfig
from mpathd.daemon.routes import announcement
from mpathd.daemon.state import State


def state(folder):
    return State(NodeConfig(name="../a b", key_file="k", state_dir=folder))


def test_it_is_made_when_first_needed_and_read_back_whole(tmp_path):
    first = state(tmp_path / "state")
    asyncio.run(first.save())
    assert not (tmp_path / "state").exists()
    first.memory.nodes["b"] = announcement(["10.200.0.2/32"], ["fd00::/64"])
    first.memory.neighbours[ip_address("fd00::1")] = "b"
    first.memory.hosts["b.example"] = [ip_address("192.0.2.1")]
    asyncio.run(first.save())
    assert list((tmp_path / "state").iterdir()) == [first.path]
    assert state(tmp_path / "state").memory.model_dump() == first.memory.model_dump()


def test_a_damaged_or_unwritable_one_is_a_warning(tmp_path):
    state(tmp_path).path.write_text('{"nodes": ')
    assert "it is damaged" in state(tmp_path).warning
    blocked = state(state(tmp_path).path / "below")
    blocked.memory.port = 4745
    asyncio.run(blocked.save())
    assert "cannot write" in blocked.warning
