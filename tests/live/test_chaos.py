"""testbed/benchmarks/chaos.py notices what it is there to notice."""

import chaos
import pytest
from chaos_plan import Kind, draw
from rig import wait_for

from mpathd.config.errors import RunError

SEED, EVERY_FAULT, TWO_NODES = 1, 655, 2345  # and two of its rounds


@pytest.mark.long
def test_a_random_mesh_comes_through_every_kind_of_fault():
    plan = draw(SEED, EVERY_FAULT)
    assert {fault.kind for fault in plan.faults} == set(Kind)
    assert any(cable.bridged and cable.mtu < 1500 for cable in plan.cables)
    assert "intact" in chaos.run_round(SEED, EVERY_FAULT)


def test_a_daemon_that_ends_unasked_fails_the_round_and_its_log_is_kept(monkeypatch, tmp_path):
    def crash(mesh, _streams):
        mesh.nodes["b"].daemon.kill()
        mesh.nodes["b"].daemon.wait()

    monkeypatch.setattr(chaos, "inflict", crash)
    with pytest.raises(RunError, match=f"seed 1, round {TWO_NODES} .* b ended unasked"):
        chaos.run_round(SEED, TWO_NODES, tmp_path)
    (log,) = tmp_path.glob("*/b.log")
    assert "is up" in log.read_text()


def test_a_leak_fails_the_round(monkeypatch, tmp_path):
    def open_up(mesh, _streams):
        mesh.nodes["a"].run("ip", "rule", "add", "ipproto", "udp", "dport", 9, "lookup", 9)
        mesh.nodes["a"].run("ip", "route", "add", "default", "via", "192.168.0.1", "table", 9)
        wait_for(mesh.leaked, "a leak")

    monkeypatch.setattr(chaos, "inflict", open_up)
    with pytest.raises(RunError, match="packets left outside the tunnel"):
        chaos.run_round(SEED, TWO_NODES, tmp_path)
