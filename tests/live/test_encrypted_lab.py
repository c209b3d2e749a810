"""A scenario with `encrypt = true`, on real daemons."""

import json
import subprocess

import pytest
from rig import MPATHD

import mpathd
from mpathd.config.files import dump_toml

CHAIN = {
    "name": "chain",
    "duration": "3s",
    "defaults": {"capacity": "10Mbit"},
    "link": [{"ends": ["a", "b"]}, {"ends": ["b", "c"]}],
    "flow": [{"name": "bulk", "from": "a", "to": "c"}],
}


@pytest.mark.parametrize("keys", [{}, {"encrypt": True}], ids=["clear", "encrypted"])
def test_links_are_encrypted_only_if_the_scenario_asks(tmp_path, keys):
    (tmp_path / "s.toml").write_text(dump_toml(CHAIN | keys))
    done = subprocess.run(
        [*MPATHD, "lab", "shell", tmp_path / "s.toml"],
        input="b mpathd links --json\n",
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 0, done.stderr
    assert [row["encrypted"] for row in json.loads(done.stdout)["links"]] == [bool(keys)] * 2


def test_full_packets_cross_encrypted_links():
    (run,) = mpathd.run_lab(mpathd.build_scenario(**CHAIN, encrypt=True))["runs"]
    assert not run["failures"] and run["efficiency"] == pytest.approx(1420 / 1500)
    assert 0.85 < run["phases"][0]["throughput_bps"] / (10e6 * run["efficiency"]) < 1.02
