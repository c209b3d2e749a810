"""Intervals, the laws' looks, and the guide to a study."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from sim_scenarios import parallel

import mpathd
from mpathd.report.intervals import interval, spelt
from mpathd.report.looks import looks
from mpathd.report.repeat import commands, scenario_files
from mpathd.report.stored import Stored, parse
from mpathd.report.summary import entries

GUIDE = Path(__file__).resolve().parents[2] / "docs/guides/studies.md"


def stored(*laws, **options):
    return Stored("", parse(mpathd.simulate(parallel([10], [{}], 0.2), laws, **options), ""))


def test_an_interval_is_students():
    # The table's t for 4 degrees of freedom is 2.776, and the deviation is the root of 2.5.
    assert interval([1, 2, 3, None, 4, 5]) == pytest.approx((3, 2.776 * 0.5**0.5), rel=1e-3)
    assert [spelt(values, "{:.1f}".format) for values in ([], [2], [2, 2])] == [
        "-",
        "2.0",
        "2.0 ± 0.0",
    ]


def test_a_law_looks_the_same_in_any_company_and_unlike_any_other():
    def by_law(result):
        runs = entries([result])
        look = looks(runs)
        return [(x.run.controller, look[x.stem]["color"], look[x.stem]["linestyle"]) for x in runs]

    every = by_law(stored("all"))
    assert len({look[1:] for look in every}) == len(mpathd.controller_names())
    assert set(by_law(stored("trump", "pool", sweep={"trump.w": [1, 2]}))) < set(every)


def test_the_commands_that_repeat_a_sweep_name_each_variants_file():
    result = stored("trump", sweep={"trump.w": 2, "link.1.delay": ["1ms", "2ms"]}, repeat=2)
    files = scenario_files([result])
    assert [each.links[0].delay for each in files.values()] == [0, 0.001, 0.002]
    assert commands(result, files) == [
        f"mpathd sim scenario-{n}.toml --set trump.w=2 --repeat 2 --controller trump"
        for n in (1, 2)
    ]


def test_the_guide_leads_to_a_figure_with_intervals(tmp_path):
    def blocks(language):
        return re.findall(rf"^```{language}\n(.*?)^```$", GUIDE.read_text(), re.M | re.S)

    (tmp_path / "workload.toml").write_text(blocks("toml")[0])
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    # `make dev` has installed the package that the guide begins with.
    script = "".join(blocks("sh")).replace("pip install topohub\n", "")
    done = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "±" in done.stdout and "±" in (tmp_path / "study/report.html").read_text()
    for name in "sweep", "transfers":
        assert (tmp_path / f"study/plots/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert "LineCollection" in (tmp_path / f"study/plots/{name}.svg").read_text()  # whiskers
    with (tmp_path / "study/transfers.csv").open() as file:
        assert {row["seed"] for row in csv.DictReader(file)} == {"1", "2", "3"}
