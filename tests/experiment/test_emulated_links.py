"""A link's `underlay`, from the scenario file to the simulator and the report."""

import shutil
import tomllib

import pytest

import mpathd
from mpathd.config.errors import RunError, UserError
from mpathd.config.files import dump_toml
from mpathd.config.underlay import Conditions
from mpathd.experiment.nodefiles import Layout
from mpathd.experiment.offers import offered_rates
from mpathd.experiment.timeline import Direction, phases, supplies
from mpathd.export.deployment import Deployment
from mpathd.lab import mptcp
from mpathd.lab.agent.play import play_node
from mpathd.report import output, stored

THERE, BACK = Direction(0, "a", "b"), Direction(0, "b", "a")
FLOW = {"name": "up", "from": "a", "to": "b"}
RETURN = {"name": "down", "from": "b", "to": "a"}


def build(underlay, beside=None, **keys):
    link = {"ends": ["a", "b"], "underlay": underlay} | (beside or {})
    base = {"name": "test", "duration": "8s", "link": [link], "flow": [FLOW]}
    return mpathd.build_scenario(**base | keys)


@pytest.fixture
def trace(tmp_path):
    (tmp_path / "lte.csv").write_text("0,30\n1,10\n2,20\n")
    return str(tmp_path / "lte.csv")


def test_the_way_back_differs_only_where_it_says(trace):
    underlay = {"trace": trace, "delay": "5ms", "mtu": 1400, "reverse": {"rate": "2Mbit"}}
    scenario = build(underlay, defaults={"loss": 0.5})
    there, back = scenario.links[0].ways()
    assert (there.rate, there.buffer, there.loss) == (20e6, 250_000, 0)
    assert back == Conditions(2e6, 25_000, delay=0.005, mtu=1400)
    assert mpathd.build_scenario(**tomllib.loads(dump_toml(scenario))) == scenario
    assert mpathd.Scenario(**scenario.model_dump()).links[0].ways()[1] == back


def test_the_daemons_are_told_nothing():
    layout = Layout(build({"rate": "5Mbit", "delay": "9ms"}, defaults={"capacity": "1Mbit"}))
    [link] = layout.node_settings("a", "pool")["link"]
    assert link.keys() == {"name", "peer", "local", "remote"}


@pytest.mark.parametrize(
    "underlay, complaint",
    [
        ({"delay": "5ms"}, "needs a `rate` or a `trace`"),
        ({"rate": "1Mbit", "trace": "swing"}, "has both"),
        ({"trace": "swign"}, "no file or shipped trace; did you mean 'swing'"),
        ({"trace": 5}, "trace: must be a file's name"),
        ({"rate": "1Mbit", "stall": "1s"}, "needs a longer `stall_every`"),
        ({"rate": "1Mbit", "reverse": {"stall_every": "1s"}}, "needs a `stall` in `reverse`"),
        ({"rate": "1Mbit", "buffer": 100}, "buffer: must be a time .* or a size"),
        ({"rate": "1Mbit", "reverse": {"jiter": "1ms"}}, "did you mean 'jitter'"),
    ],
)
def test_a_bad_table_is_refused(underlay, complaint):
    with pytest.raises(UserError, match=rf"link\[1\]\.underlay.*{complaint}"):
        build(underlay)


def test_what_contradicts_an_underlay_is_refused():
    with pytest.raises(UserError, match="`capacity` is for a link that the daemons shape"):
        build({"rate": "1Mbit"}, {"capacity": "1Mbit"})
    event = {"at": "1s", "link": ["a", "b"], "capacity": "1Mbit"}
    for underlay in {"trace": "swing"}, {"rate": "5Mbit", "reverse": {"rate": "2Mbit"}}:
        with pytest.raises(UserError, match=r"event\[1\].capacity: link\[1\] follows a trace"):
            build(underlay, event=[event])


def test_a_trace_is_found_beside_its_scenario_and_read_once(tmp_path):
    (tmp_path / "swing").write_text("0,7")
    (tmp_path / "s.toml").write_text(dump_toml(build({"trace": "swing"})))
    scenario = mpathd.load_scenario(tmp_path / "s.toml")
    (tmp_path / "swing").write_text("0,7\n0,8")
    assert scenario.links[0].ways()[0].rate == 7e6
    with pytest.raises(UserError, match=r"s.toml: link\[1\].underlay: .*swing: line 2"):
        mpathd.load_scenario(tmp_path / "s.toml")


def test_a_phase_has_the_mean_of_the_half_that_is_measured(trace):
    scenario = build({"trace": trace, "stall": "500ms", "stall_every": "4s"})
    assert supplies(scenario)[THERE].means(range(9)) == pytest.approx(
        [30e6, 10e6, 20e6, 15e6, 10e6, 20e6, 30e6, 5e6]
    )
    [phase] = phases(scenario)
    assert phase.state.capacity(THERE) == 16.25e6
    assert offered_rates(scenario, phase.state)["up"] == pytest.approx(1.15 * 30e6)


def test_an_event_sets_the_rate_between_stalls():
    event = {"at": "4s", "link": ["a", "b"], "capacity": "4Mbit"}
    scenario = build({"rate": "8Mbit", "stall": "250ms", "stall_every": "1s"}, event=[event])
    assert [phase.state.capacity(BACK) for phase in phases(scenario)] == [6e6, 3e6]


def test_the_simulator_has_each_directions_rate_and_delay():
    underlay = {"rate": "20Mbit", "delay": "30ms", "reverse": {"rate": "2Mbit", "delay": "10ms"}}
    [phase] = mpathd.simulate(build(underlay, flow=[FLOW, RETURN]))["runs"][0]["phases"]
    for name, rate in ("up", 20e6), ("down", 2e6):
        flow = phase["flows"][name]
        assert flow["optimum_bps"] == pytest.approx(rate, rel=1e-4)
        assert flow["rate_bps"] == pytest.approx(0.99 * rate, rel=0.005)
        assert flow["paths"][0]["rtt_s"] == pytest.approx(0.04, rel=0.01)


@pytest.mark.parametrize(
    "law, part, mean", [("pool", 0.99, 0.94), ("shortest", 1, 1), ("node-gradient", 1, 0.7)]
)
def test_the_simulator_follows_a_trace_and_sends_nothing_in_a_stall(trace, law, part, mean):
    scenario = build({"trace": trace, "stall": "500ms", "stall_every": "4s"})
    [run] = mpathd.simulate(scenario, law)["runs"]
    link = run["series"]["links"][0]
    assert link["capacity_bps"][5:40:10] == [30e6, 10e6, 20e6, 0] and not run["failures"]
    # The model's shaper may save up 8 ms.
    pairs = zip(link["load_bps"], link["capacity_bps"], strict=True)
    assert all(load <= 1.08 * capacity + 1100 for load, capacity in pairs)
    loads = [link["load_bps"][n] / 1e6 / part for n in (9, 14, 29, 34, 39, 69)]
    assert loads == pytest.approx([30, 10, 20, 30, 0, 30], rel=0.02, abs=0.002)
    # After a stall, pool needs some tenths of a second to come back, and node-gradient two seconds.
    assert run["phases"][0]["throughput_bps"] == pytest.approx(mean * 16.25e6, rel=0.02)


# The daemons' Mbit/s, over the second half of 16 s.
@pytest.mark.parametrize(
    "mbit, step, delay, law, live",
    [
        ((28, 9, 20, 34, 14, 5, 24, 16), 1.5, "10ms", "pool", 16.35),
        ((28, 9, 20, 34, 14, 5, 24, 16), 1.5, "150ms", "pool", 13.97),
        ((2, 40), 1, "20ms", "pool", 16.54),
        ((10, 0, 20, 5), 1, "10ms", "pool", 8.09),
        ((28, 9, 20, 34, 14, 5, 24, 16), 1.5, "10ms", "trump", 15.92),
    ],
)
def test_a_flow_gets_as_much_of_a_trace_as_it_does_live(tmp_path, mbit, step, delay, law, live):
    (tmp_path / "t").write_text("".join(f"{n * step},{rate}\n" for n, rate in enumerate(mbit)))
    scenario = build({"trace": str(tmp_path / "t"), "delay": delay}, duration="16s")
    [run] = mpathd.simulate(scenario, law, overhead=True)["runs"]
    assert run["phases"][0]["throughput_bps"] / 1e6 == pytest.approx(live, rel=0.08)


def test_a_link_that_is_silent_for_a_whole_phase_has_an_optimum(tmp_path):
    (tmp_path / "gone").write_text("0,10\n1,0\n")
    scenario = build({"trace": str(tmp_path / "gone")}, duration="2s")
    assert mpathd.rows(mpathd.simulate(scenario))[0]["optimum_bps"] == 1000


def test_a_result_is_drawn_again_without_its_trace(trace, tmp_path):
    first = mpathd.save(mpathd.simulate(build({"trace": trace}, duration="2s")), tmp_path / "first")
    shutil.move(trace, tmp_path / "elsewhere")
    assert mpathd.rows(mpathd.load_result(first), "links")[0]["capacity_bps"] == 10e6
    output.write_report(first, [stored.load(first)], force=False)  # refuses any difference
    assert "capacity" in (first / "plots/01-pool-underlay.svg").read_text()


def test_hosts_refuse_an_emulated_link():
    scenario = build({"rate": "1Mbit"})
    with pytest.raises(UserError, match=r"s.toml: link\[1\].underlay: only `mpathd lab`"):
        Deployment(scenario, None, "s.toml")
    with pytest.raises(UserError, match="only `mpathd lab`"):
        play_node(scenario, None, None, 0)


def test_the_kernels_contenders_are_refused_where_they_cannot_run(monkeypatch, tmp_path):
    tcp = build({"rate": "1Mbit"}, flow=[FLOW | {"traffic": "tcp"}])
    with pytest.raises(UserError, match="plain is the kernel's .* only `mpathd lab run`"):
        mpathd.simulate(tcp, "plain")
    with pytest.raises(UserError, match="only `mpathd lab run`"):
        Deployment(mpathd.load_scenario("diamond"), "mptcp", "diamond")
    with pytest.raises(UserError, match="mptcp cannot carry the UDP flow up"):
        mpathd.run_lab(build({"rate": "1Mbit"}), ["pool", "mptcp"])
    with pytest.raises(UserError, match='only a daemon has queue = "fq"'):
        mpathd.run_lab("abilene-fluid-fq", "plain")
    with pytest.raises(UserError, match="plain has no parameters"):
        mpathd.run_lab(tcp, sweep={"plain.x": 1})
    monkeypatch.setattr(mptcp, "_SWITCH", tmp_path / "absent")
    monkeypatch.setattr("mpathd.lab.run.require_tun", lambda: None)
    with pytest.raises(RunError, match="this kernel has no MPTCP"):
        mpathd.run_lab(tcp, ["pool", "mptcp"])
