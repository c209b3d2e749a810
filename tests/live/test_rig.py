import pytest
from rig import MPATHD, Rig, wait_for

from mpathd.config.errors import RunError
from mpathd.daemon.faults import LOG_PREFIX


@pytest.mark.parametrize("stem, length", [("10.0.1.", 24), ("fd01::", 64)])
def test_a_bridge_joins_a_new_namespace_to_that_of_a_process(stem, length):
    with Rig() as rig:
        process = rig.node("host").start("unshare", "--net", "sh", "-c", "echo; exec sleep 60")
        process.stdout.readline()
        a, b = rig.node("a"), rig.node("b", process.pid)
        rig.connect_through(rig.node("middle"), a, f"{stem}1/{length}", b, f"{stem}2/{length}")
        assert a.ping(f"{stem}2")
        with open(f"/proc/{process.pid}/net/dev") as interfaces:
            assert "veth2" in interfaces.read()


def test_a_daemon_is_asked_only_once_it_answers_and_one_that_ends_says_why():
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        a.start_daemon(("sh", "-c", 'sleep 1; exec "$@"', "sh", *MPATHD))
        b.start_daemon(colour="red")
        assert "0 of 0 up" in a.cli("status").stdout
        with pytest.raises(RunError, match="(?s)daemon of b ended with status 2: .*colour"):
            b.call("status")


def test_a_fault_that_a_daemon_contained_fails_the_rig():
    with pytest.raises(RunError, match=f"a {LOG_PREFIX} link"), Rig() as rig:
        (rig.folder / "a.log").write_text(f"{LOG_PREFIX} link")


def test_a_refused_request_is_reported_and_the_rig_carries_on():
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        name = rig.connect(a, "10.0.1.1/24", b, "10.0.1.2/24")
        with pytest.raises(RunError, match="links of node a"):
            rig.connect(a, "10.0.2.1/24", b, "10.0.2.2/24", name=name)
        with pytest.raises(RunError, match="node a already"):
            rig.node("a")
        assert a.ping("10.0.1.2")


def test_an_emulated_link_delays_and_is_narrow_in_one_direction():
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        underlay = {"rate": "10Mbit", "delay": "30ms", "reverse": {"delay": "10ms", "mtu": 1300}}
        rig.connect_emulated(a, "10.0.1.1/24", b, "10.0.1.2/24", underlay)
        rig.begin_traces()
        answer = a.run("ping", "-nc1", "-s1272", "10.0.1.2").stdout
        assert float(answer.partition("time=")[2].split()[0]) >= 42
        assert not a.ping("10.0.1.2", "-s1273", "-W0.3")
        wait_for(lambda: [x.too_big for x in rig.emulated_counters()] == [0, 1], "the count")
