"""Whole simulations: what laws are told, and what users are told."""

import pytest
from sim_scenarios import M, abilene, parallel, rates, run

from mpathd import simulate
from mpathd.cli.check import check_file
from mpathd.config.errors import UserError
from mpathd.controllers import registry
from mpathd.controllers.interface import Controller, LinkLaw, Review
from mpathd.experiment.batch import Batch
from mpathd.lab.run import run_batch
from mpathd.sim.simulate import simulate_batch


@pytest.fixture
def install(monkeypatch):
    return lambda law: monkeypatch.setattr(registry, "lookup", lambda name: law)


class Fixed(Controller):
    def update(self, flow):
        return [75 * M] * len(flow.paths)


def test_a_run_repeats_exactly():
    assert simulate(abilene(phase=1)) == simulate(abilene(phase=1))


def test_a_law_sees_what_probes_would_tell_it(install):
    flows, links = [], []

    class Watcher(LinkLaw):
        def update(self, link):
            links.append(link)
            return 7.0, 9.0

    class Spy(Fixed):
        Link = Watcher

        def update(self, flow):
            self.note = flow.weight
            flows.append((flow.now, flow.paths[0].hops, flow.paths[0], list(flow.notes.values())))
            return super().update(flow)

    install(Spy)
    run(parallel([100], [{"weight": 2}, {}], 2, delay="50ms"))
    assert min(now for now, hops, _, _ in flows if hops) == pytest.approx(0.12)
    _, (hop,), path, notes = flows[-1]
    assert hop == pytest.approx((100 * M, 1.5, 0.05, 1 / 3, 7, 9, True))
    assert (path.sent, path.rtt, path.loss) == pytest.approx((75 * M, 0.15, 1 / 3), rel=0.01)
    assert (path.congested, notes) == (1, [2])
    seen = links[-1].load, links[-1].dropped, links[-1].mass, links[-1].lag
    assert seen == pytest.approx((150 * M, 50 * M, 2, 0.17), rel=0.01)


def test_events_starts_and_stops():
    events = [
        {"at": "1s", "link": ["a", "b"], "index": 1, "state": "down"},
        {"at": "2s", "link": ["a", "b"], "state": "down"},
        {"at": "3s", "link": ["a", "b"], "state": "up", "capacity": "20Mbit"},
    ]
    flows = [{"stop": "4s"}, {"start": "4s", "traffic": "tcp"}]
    result = run(parallel([100, 50], flows, 5, events), "shortest")
    assert [rates(p)[0] for p in result["phases"]] == pytest.approx([100, 50, 0, 20, 20], rel=0.02)
    assert result["warnings"] == ["phase 3: no path for f0"]


def test_a_scenario_without_flows_runs():
    assert run(parallel([100], [], 1))["phases"][0]["throughput_bps"] == 0


@pytest.mark.parametrize(("encrypt", "packet", "probe"), [(False, 1480, 134), (True, 1500, 154)])
def test_overhead_counts_headers_and_probes(install, encrypt, packet, probe):
    install(Fixed)
    result = run(parallel([50], [{}], 2, settings={"encrypt": encrypt}), overhead=True)
    left = 50 - probe * 8 / 0.02 / M
    assert rates(result["phases"][0]) == pytest.approx([left * 1420 / packet], rel=2e-5)


def test_encryption_is_free_without_overhead():
    assert run(parallel([50], [{}], 1, settings={"encrypt": True})) == run(parallel([50], [{}], 1))


class Choosy(Fixed):
    @classmethod
    def review(cls, params, flows):
        if len(flows) > 1:
            return Review("one flow at most")
        return Review(None, ["untried"], {"paths": len(flows[0].paths)})


@pytest.mark.parametrize("live", [False, True])
def test_a_refusal_comes_before_anything_runs(install, live):
    install(Choosy)
    with pytest.raises(UserError, match="cannot run phase 2: one flow at most"):
        batch = Batch(parallel([100], [{}, {"start": "1s"}], 2), live=live)
        (run_batch if live else simulate_batch)(batch, lambda *_: pytest.fail("it ran"))


def test_check_refuses_too(install):
    install(Choosy)
    with pytest.raises(UserError, match="cannot run phase 1: one flow at most"):
        check_file("abilene")


def test_warnings_and_theory_reach_the_result(install):
    install(Choosy)
    result = run(parallel([100, 50], [{"weight": 2, "min_rate": "200Mbit"}], 0.5))
    assert result["phases"][0]["theory"] == {"paths": 2}
    assert result["warnings"] == [
        "ignores the weight of f0",
        "ignores the min_rate of f0",
        "untried",
        "phase 1: the links cannot carry the min_rate of f0",
    ]
