"""Transfers and full packets in the lab."""

import pytest

import mpathd


def test_transfers_finish_no_sooner_than_the_link_allows_and_make_no_phases():
    scenario = mpathd.build_scenario(
        name="transfers",
        duration="4s",
        link=[{"ends": ["a", "b"], "capacity": "8Mbit", "delay": "5ms"}],
        flow=[
            {"name": "file", "from": "b", "to": "a", "size": "500kB", "start": "0.2s"},
            {"name": "byte", "from": "b", "to": "a", "size": "1B"},
            {"name": "endless", "from": "b", "to": "a", "size": "1GB", "start": "3.5s"},
        ],
        workload=[
            {"name": "w", "from": "a", "to": "b", "arrivals": 15, "size": "20kB", "stop": "1s"}
        ],
    )
    simulated = mpathd.simulate(scenario)["runs"][0]["transfers"]
    for run in mpathd.run_lab(scenario, ["pool", "mptcp"])["runs"]:
        assert (run["failures"], len(run["phases"])) == ([], 1)
        transfers = run["transfers"]
        assert list(transfers) == list(simulated) and len(transfers) > 8
        assert transfers.pop("endless")["completion_s"] is None
        assert all(each["slowdown"] >= 1 for each in transfers.values())
        assert transfers["file"]["completion_s"] > 0.5


@pytest.mark.long
def test_full_packets_fill_encrypted_links():
    scenario = mpathd.build_scenario(
        name="chain",
        duration="3s",
        encrypt=True,
        link=[{"ends": list(ends), "capacity": "10Mbit"} for ends in ("ab", "bc")],
        flow=[{"name": "bulk", "from": "a", "to": "c"}],
    )
    (run,) = mpathd.run_lab(scenario)["runs"]
    assert not run["failures"] and run["efficiency"] == pytest.approx(1420 / 1500)
    assert 0.85 < run["phases"][0]["throughput_bps"] / (10e6 * run["efficiency"]) < 1.02
