import copy
import csv
import html
import io
import json
import os
import re
import subprocess
from xml.etree import ElementTree

import pytest
from rich.console import Console

from mpathd import simulate
from mpathd.cli import results
from mpathd.cli.report import report
from mpathd.config.errors import RunError, UserError
from mpathd.config.scenario import Scenario, load_scenario
from mpathd.report import files, output, render, repeat, stored
from mpathd.report.summary import entries, summarise

NODE, MATHS, FLOW, LABEL = "<script>", "$\\bad{$", "_=1+1 東京", "=../<b>x</b>"
SCENARIO = Scenario.model_validate(
    {
        "name": "</title><script>",
        "duration": "1s",
        "link": [{"ends": ends} for ends in ([NODE, MATHS], [NODE, "c"], ["c", MATHS])],
        "flow": [{"name": FLOW, "from": NODE, "to": MATHS}],
    }
)
BROWSER = (
    "chromium --headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    " --disable-background-networking --disable-component-update --dump-dom"
    " --ipc-connection-timeout=600"
)


@pytest.fixture(scope="module")
def result():
    made = simulate(SCENARIO, ["pool", "node-gradient"])
    made["runs"][0] |= {"label": LABEL, "failures": ["flow: Traceback <img src=x>\x1b"]}
    return made | {"skipped": [{"controller": "aimd-owned", "reason": "paths <i>overlap"}]}


@pytest.fixture(scope="module")
def written(result, tmp_path_factory):
    return output.write_result(tmp_path_factory.mktemp("report"), result, force=False).parent


def oldest(rate=8e6, end=10):
    totals = {"throughput_bps": rate, "usage_bps": rate}
    flows = {"y": {"rate_bps": rate, "optimum_bps": 1e7, "paths": []}}
    best = {"throughput_bps": 1e7, "usage_bps": 1e7}
    phase = {"start_s": 0, "end_s": end, "settle_s": 1, "optimum": best, "flows": flows, **totals}
    return {"format": 1, "runs": [{"controller": "pool", "phases": [phase]}]}


def test_a_browser_shows_names_as_text(written, tmp_path):
    command = [
        *BROWSER.split(),
        f"--user-data-dir={tmp_path}",
        "--host-resolver-rules=MAP * ^NOTFOUND",
    ]
    command += ["--no-sandbox"] * (os.geteuid() == 0) + [(written / "report.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True).stdout
    assert not re.search(r"<(script|img|link|iframe|i)\b", dom)
    assert all(link.startswith("#") for link in re.findall(r'(?:href="|url\()([^")]*)', dom))
    assert dom.count("<svg") == len(list(written.glob("plots/*.svg"))) == 11
    drawn = {html.unescape(text) for text in re.findall(r"<text[^>]*>([^<]*)</text>", dom)}
    assert {NODE, MATHS, FLOW, f"via {MATHS}", f"{LABEL} (failed)"} <= drawn
    for words in f"{LABEL} failed", "<img src=x>\\x1b", "aimd-owned: paths <i>overlap":
        assert html.escape(words) in dom


def test_the_files_beside_the_page(written, result):
    assert load_scenario(written / "scenario.toml") == SCENARIO
    assert all(
        ElementTree.parse(path).getroot().tag.endswith("svg") for path in written.glob("*/*.svg")
    )
    rows = list(csv.DictReader((written / "series/01-b-x-b.csv").open(encoding="utf-8")))
    rates = result["runs"][0]["series"]["flows"][FLOW]["rate_bps"]
    assert [int(row[f"flow {FLOW} rate_bps"]) for row in rows] == rates
    first, _ = csv.DictReader((written / "summary.csv").open(encoding="utf-8"))
    assert (first["run"], first["failed"]) == ("'" + LABEL, "1")
    assert int(first["throughput_bps"]) == result["runs"][0]["phases"][0]["throughput_bps"]


def test_old_results_compare_and_nothing_is_replaced_unasked(tmp_path):
    for name, rate in ("a", 8e6), ("b", 5e6):
        (tmp_path / f"{name}.json").write_text(json.dumps(oldest(rate)), encoding="utf-16")
    out = tmp_path / "out"
    report([tmp_path / "a.json", tmp_path / "b.json"], out)
    page = (out / "report.html").read_text()
    assert all(words in page for words in ("pool [a]", "pool [b]", "80%", "50%"))
    with pytest.raises(UserError, match="report.html exists.*--force"):
        report([tmp_path / "a.json"], out)
    with pytest.raises(UserError, match="--force"):
        output.check_output(out, force=False)
    assert (out / "report.html").read_text() == page


def test_force_replaces_only_what_a_report_wrote(tmp_path):
    files.write(tmp_path, {"plots/02-old-rates.svg": "", "plots/mine.svg": ""}, force=False)
    mine = '# mine\nname = "x"\nduration = "1s"\nlink = [{ends = ["a", "b"]}]\n'
    (tmp_path / "scenario.toml").write_text(mine)
    files.write(tmp_path, {"scenario.toml": mine.removeprefix("# mine\n")}, force=True)
    assert os.listdir(tmp_path / "plots") == ["mine.svg"]
    assert (tmp_path / "scenario.toml").read_text() == mine


def test_the_result_survives_a_failure_to_draw(result, tmp_path, monkeypatch):
    monkeypatch.setattr(render, "comparisons", lambda *_: 1 / 0)
    with pytest.raises(RunError, match="result is in .*ZeroDivisionError"):
        output.write_result(tmp_path, result, force=False)
    assert stored.load(tmp_path).result.runs[0].name == LABEL


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1, "ru', "cut off.*line 1"),
        ("[]", "not a result"),
        ('{"format": 2}', "has format 2"),
        (json.dumps(oldest(float("nan"))), r"runs\[1\].phases\[1\].throughput_bps"),
        (json.dumps(oldest(end=0)), "end_s must come after"),
    ],
)
def test_a_bad_result_is_refused_with_its_place(tmp_path, text, message):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(UserError, match=message):
        stored.load(tmp_path)


def test_a_run_is_summed_up_by_the_length_of_its_phases():
    document = oldest(8e6, 10)
    late = oldest(4e6, 40)["runs"][0]["phases"][0] | {"start_s": 10, "settle_s": None}
    document["runs"][0]["phases"].append(late)
    summary = summarise(stored.parse(document, "x").runs[0].phases)
    assert (summary.share, summary.worst_flow, summary.settled) == (0.5, 0.4, "no (1 of 2)")


def test_labels_and_commands_tell_runs_apart(result):
    other = copy.deepcopy(result)
    law = {"name": "my law.py", "sha256": "0", "text": ""}
    other["runs"][0] |= {"controller": "trump", "label": "trump w=0.1", "efficiency": 0.96}
    other["runs"][1] |= {"source": "live", "controller_file": law}
    both = [stored.Stored("x", stored.parse(each, "x")) for each in (result, other)]
    assert [e.label for e in entries(both)][1::2] == ["node-gradient (sim)", "node-gradient (live)"]
    assert repeat.commands(both[1], {"s.toml": both[1].result.scenario}) == [
        "mpathd sim s.toml --overhead --set trump.w=0.1 --controller trump",
        "mpathd lab run s.toml --controller './my law.py'",
    ]


def test_fourteen_runs_fit_one_screen(result, capsys):
    many = result | {"runs": [result["runs"][0] | {"label": f"trump w={n}"} for n in range(14)]}
    console = Console(file=io.StringIO(), width=80)
    results.show(many, console)
    text = console.file.getvalue()
    assert len(text.splitlines()) <= 24 and "trump w=13 (failed)" in text
    results.show_warnings(many)
    assert "skipped: aimd-owned: paths <i>overlap" in capsys.readouterr().err
