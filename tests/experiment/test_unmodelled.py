"""What the simulator refuses, and the like cases in which it agrees with the lab."""

import pytest

import mpathd
from mpathd.experiment.batch import Batch

ENDS = {"from": "a", "to": "b"}
UDP = {"traffic": "udp"}
WEB = {"rate": "4Mbit", "size": "50kB", "distribution": "lognormal"}


def link(mbit=20, ms=10, **keys):
    return {"ends": ["a", "b"], "capacity": f"{mbit}Mbit", "delay": f"{ms}ms"} | keys


def emulated(**keys):
    return {"ends": ["a", "b"], "underlay": {"rate": "20Mbit", "delay": "10ms"} | keys}


def build(links, *flows, **keys):
    """Flows use TCP, and one with a `distribution` is a workload."""
    named = [{"name": f"f{n}"} | ENDS | flow for n, flow in enumerate(flows)]
    return mpathd.build_scenario(
        **{"name": "s", "duration": "10s", "link": links} | keys,
        flow=[{"traffic": "tcp"} | x for x in named if "distribution" not in x],
        workload=[x for x in named if "distribution" in x],
    )


@pytest.mark.parametrize(
    "links, flows, law, cause",
    [
        ([link(loss=0.02)], [{}], "pool", "flow f0: the `loss` of 2% on link a-b .* 3.1Mbit"),
        ([emulated(loss=0.003)], [{}], "ospf", "`loss` of 0.3% .* about 10Mbit"),
        ([link(loss=0.003)], [{"size": "20MB"}], "pool", "`loss`"),
        ([emulated(reverse={"loss": 0.05})], [WEB], "pool", "workload f0: the `loss` .* timeouts"),
        ([link(), link()], [{"sticky": True}], "pool", "`sticky`"),
        ([link(), link()], [{"sticky": True, "streams": 3} | UDP], "ecmp", "`sticky`"),
        ([link(), link()], [WEB | {"sticky": True}], "pool", "workload f0: `sticky`"),
        ([emulated(buffer="10kB")], [{}], "pool", "`buffer` of link a-b, which is under 23 kB"),
        ([emulated(buffer="3kB")], [UDP], "pool", "`buffer`"),
        ([emulated(jitter="200ms")], [{}], "pool", "`jitter`"),
        ([link(reverse={"capacity": "100kbit"})], [{}], "pool", "`reverse`"),
        ([link(10, 5), link(10, 100)], [{}], "pool", "as unequal as 5ms and 100ms"),
        ([link(ms=100), link(ms=150)], [{}], "ecmp", "as unequal as 100ms and 150ms"),
        ([emulated(stall="1s", stall_every="3s")], [UDP], "mirto", "swings 20-fold or stops"),
        (
            [emulated(rate="1Mbit", stall="0.1s", stall_every="3s")],
            [UDP],
            "trump",
            "averages under",
        ),
        ([link(ms=500)], [{}], "pool", "slow start"),
        ([link()], [{}, UDP], "shortest", "flow f0: under shortest, TCP yields to the UDP"),
        ([link()], [{"streams": 8}, {}], "ecmp", "flow f1: .* more `streams`"),
    ],
)
def test_what_the_model_gets_wrong_is_refused_by_name_but_may_run_live(links, flows, law, cause):
    scenario = build(links, *flows)
    with pytest.raises(mpathd.UserError, match=f"cannot predict .*{cause}.*`mpathd lab run`"):
        mpathd.simulate(scenario, law)
    assert Batch(scenario, [law], live=True).jobs


@pytest.mark.parametrize(
    "links, flows, law",
    [
        ([link(loss=0.0005)], [{}, WEB], "pool"),
        ([emulated(stall="1s", stall_every="3s")], [UDP], "pool"),
        ([emulated(stall="0.1s", stall_every="3s")], [UDP], "mirto"),
        ([link(loss=0.1)], [UDP], "pool"),
        ([link(loss=0.005)], [{"streams": 8}], "pool"),
        ([link(loss=0.005)], [{}] * 8, "pool"),
        ([link(loss=0.01)], [{"rate": "2Mbit"}], "pool"),
        ([link(10, 1, loss=0.01)], [{}], "pool"),
        ([link(), link(10, loss=0.05)], [{}], "shortest"),
        ([emulated(reverse={"loss": 0.1})], [{}], "pool"),
        ([link()], [{"sticky": True}], "pool"),
        ([link(), link()], [{"sticky": True}], "shortest"),
        ([link(), link()], [{"sticky": True, "streams": 2}], "pool"),
        ([link(), link()], [{"sticky": True, "rate": "2Mbit"}], "pool"),
        ([link(15), link(5)], [{"sticky": True, "streams": 16}], "pool"),
        ([emulated(buffer="25kB", jitter="60ms", mtu=1200)], [{}], "pool"),
        ([link(buffer="1ms", reverse={"capacity": "400kbit"})], [{}], "pool"),
        ([link(10, 5), link(10, 50)], [{}], "pool"),
        ([link(10, 5), link(10, 150)], [UDP, WEB], "pool"),
        ([link()], [{}, UDP, {"streams": 8}], "pool"),
        ([link(queue="fq")], [{}, UDP], "shortest"),
    ],
)
def test_what_it_gets_right_runs(links, flows, law):
    assert Batch(build(links, *flows), [law]).jobs


def test_a_path_that_is_used_only_after_a_failure_counts():
    event = {"at": "5s", "link": ["a", "b"], "index": 1, "state": "down"}
    with pytest.raises(mpathd.UserError, match="`loss`"):
        Batch(build([link(), link(10, loss=0.05)], {}, event=[event]), ["shortest"])


def test_a_sweep_is_refused_before_its_first_run_and_so_is_stepping():
    with pytest.raises(mpathd.UserError, match="`loss` of 2%"):
        Batch(build([link()], {}), sweep={"link.1.loss": [0, 0.02]})
    with pytest.raises(mpathd.UserError, match="`loss` of 2%"):
        mpathd.start_simulation(build([link(loss=0.02)], {}))


def test_all_leaves_out_the_laws_that_are_refused_unless_none_is_left():
    skipped = Batch(build([link()], {}, UDP), ["all"]).skipped
    assert {x["controller"] for x in skipped if "cannot predict" in x["reason"]} == {
        "shortest",
        "ecmp",
        "ospf",
    }
    with pytest.raises(mpathd.UserError, match="`loss`"):
        Batch(build([link(loss=0.02)], {}), ["all"])


@pytest.mark.parametrize("name", ["cellular", "dsl-satellite"])
def test_the_shipped_scenarios_with_tcp_run(name):
    assert not Batch(mpathd.load_scenario(name), ["pool", "shortest", "ecmp", "ospf"]).skipped
