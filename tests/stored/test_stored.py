"""What users stored with a release opens whole. Each folder holds what that commit made or read."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest
from rig import MPATHD

import mpathd

FIRST, SECOND = (Path(__file__).with_name(commit) for commit in ("65785be", "feaaff5"))
RESULTS = [folder / name for folder in (FIRST, SECOND) for name in ("simulated.json", "live.json")]


def values(value, stem=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from values(item, f"{stem}.{key}")
    else:
        yield f"{stem} = {value:.9g}" if isinstance(value, float) else f"{stem} = {value!r}"


@pytest.mark.parametrize("file", RESULTS, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_result_opens_whole_and_makes_a_report(file, tmp_path):
    result = mpathd.load_result(file)
    assert result == json.loads(file.read_text())
    page = (mpathd.save(result, tmp_path / "out") / "report.html").read_text()
    assert result["scenario"]["description"] in page


def test_the_first_scenario_and_results_mean_what_they_did():
    recorded = json.loads((FIRST / "readings.json").read_text())
    scenario = mpathd.load_scenario(FIRST / "scenario.toml").model_dump(mode="json")
    scenario["controller"] = Path(scenario["controller"]).name
    assert set(recorded.pop("scenario.toml")) <= set(values(scenario))
    for name, readings in recorded.items():
        result = mpathd.load_result(FIRST / name)
        tables = "phases", "flows", "paths", "links", "series"
        last_rows = {table: mpathd.rows(result, table)[-1] for table in tables}
        assert set(readings) <= set(values(last_rows))


def test_the_second_scenario_means_what_its_result_recorded():
    scenario = mpathd.load_scenario(SECOND / "scenario.toml").model_dump(mode="json")
    recorded = mpathd.load_result(SECOND / "live.json")["scenario"]
    assert set(values(recorded)) <= set(values(scenario))


def test_a_node_file_is_accepted_with_its_key_and_law(tmp_path_factory):
    # The socket's path is relative to the file, and would be too long in a deep checkout.
    folder = shutil.copytree(FIRST, tmp_path_factory.mktemp("a"), dirs_exist_ok=True)
    said = subprocess.check_output([*MPATHD, "check", folder / "node.toml"], text=True)
    assert "valid node file (links: 2, classes: 2)" in said


def test_a_law_still_delivers_what_it_did():
    def throughputs(result):
        return [row["throughput_bps"] for row in mpathd.rows(result)]

    now, then = mpathd.simulate(FIRST / "scenario.toml"), mpathd.load_result(RESULTS[0])
    assert throughputs(now) == pytest.approx(throughputs(then), rel=0.05)
