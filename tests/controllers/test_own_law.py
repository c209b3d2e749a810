"""Laws in files, sweeps and the Python API, without a network."""

import hashlib
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import mpathd
from mpathd.config.errors import UserError
from mpathd.config.keys import generate_key
from mpathd.daemon.faults import Faults
from mpathd.daemon.links.prices import Prices
from mpathd.daemon.settings import differences, edited, load_settings, reloaded
from mpathd.experiment.batch import Batch
from mpathd.experiment.trials import expand, parse_sweep
from mpathd.sim.simulate import simulate_batch

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = (ROOT / "examples" / "my_law.py").read_text()
HEAD = "from mpathd.controllers.interface import *\n"
LAW = HEAD + "class A(Controller):\n    def update(self, flow): return [1e6] * len(flow.paths)\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my_law.py").write_text(EXAMPLE)


def pair(**keys):
    link = [{"ends": ["a", "b"], "capacity": "10Mbit"}]
    flow = [{"name": "y", "from": "a", "to": "b"}]
    return mpathd.build_scenario(name="pair", duration="1s", link=link, flow=flow, **keys)


def labels(controllers, *words, **keys):
    return [trial.label for trial in expand(pair(**keys), controllers, parse_sweep(words))]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.py", "def f(:\n", "x.py: line 1: syntax error"),
        ("x.py", "\nimport no_such_module\n", "line 2: ModuleNotFoundError"),
        ("x.py", "raise SystemExit(3)", "line 1: SystemExit"),
        ("x.py", "from mpathd.controllers.laws.pool.law import Pool", "defines no subclass"),
        ("x.py", LAW + "class B(A): pass", r"several controllers \(A, B\)"),
        ("x.py", HEAD + "class A(Controller): pass", r"A must define update\(\)"),
        ("x.py", LAW + "    Params = dict", "A.Params must be"),
        ("x.py", LAW + "    Link = 3", "A.Link must be"),
        ("x.py", LAW + "    mode = 'nodes'", "needs beta, nu and period"),
        ("pool.py", LAW, "'pool' is already built in; rename"),
        ("all.py", LAW, "'all' is already built in"),
        ("a.b.py", LAW, "1 to 64 letters"),
        ("x" * 65 + ".py", LAW, "1 to 64 letters"),
        ("./x.txt", LAW, "must end in .py"),
    ],
)
def test_a_bad_file_is_explained(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(UserError, match=message):
        labels([name])


def test_two_files_cannot_share_a_name():
    Path("old").mkdir()
    Path("old/my_law.py").write_text(LAW)
    with pytest.raises(UserError, match="would both be called 'my_law'"):
        labels(["my_law.py", "old/my_law.py"])


def test_a_scenario_finds_its_law_beside_it():
    Path("in").mkdir()
    Path("in/near.py").write_bytes(EXAMPLE.replace("\n", "\r\n").encode("utf-16"))
    Path("in/s.toml").write_text(
        'name = "s"\nduration = "1s"\ncontroller = "near.py"\n[controllers.near]\ntarget = 0.5\n'
        '[[link]]\nends = ["a", "b"]\n[[flow]]\nname = "y"\nfrom = "a"\nto = "b"\n'
    )
    own, other = mpathd.simulate("in/s.toml", ["near", "ecmp"])["runs"]
    assert own["phases"][0]["throughput_bps"] == pytest.approx(50e6, rel=0.02)
    digest = hashlib.sha256(EXAMPLE.encode()).hexdigest()
    assert own["controller_file"] == {"name": "near.py", "sha256": digest, "text": EXAMPLE}
    assert (own["controller"], other["controller_file"]) == ("near", None)


def test_an_edit_reaches_the_next_call_but_not_this_one():
    def edit(*_):
        Path("my_law.py").write_text(LAW)

    during = simulate_batch(Batch(pair(), ["my_law.py"], {"my_law.target": [0.8, 0.9]}), edit)
    assert [run["controller_file"]["text"] for run in during["runs"]] == [EXAMPLE] * 2
    (after,) = mpathd.rows(mpathd.simulate(pair(), "my_law.py"))
    assert after["throughput_bps"] == pytest.approx(1e6, rel=0.01)


@pytest.mark.parametrize("fault", ["1 / 0", "exit(1)"])
def test_a_law_that_raises_is_reported_and_traffic_goes_on(fault):
    Path("x.py").write_text(LAW.replace("[1e6]", f"[1e6 if flow.now < 0.2 else {fault}]"))
    result = mpathd.simulate(pair(), "x.py")
    (failure,) = result["runs"][0]["failures"]
    assert "flow y" in failure and 'x.py", line 3' in failure and fault in failure
    (row,) = mpathd.rows(result)
    assert row["failed"] and row["throughput_bps"] == pytest.approx(10e6, rel=0.005)


def test_a_sweep_is_each_law_s_cross_product():
    assert labels([], "trump.w=0.1,1") == ["trump w=0.1", "trump w=1"]
    assert labels(["ecmp", "trump"], "trump.w=1,2", "trump.beta=.5") == [
        "ecmp",
        "trump w=1 beta=.5",
        "trump w=2 beta=.5",
    ]
    assert labels([], "my_law.gain=1", controller="my_law.py") == ["my_law gain=1"]
    assert parse_sweep(["a.b=[1,2],[3]", "a.c=1ms, 2"]) == {"a.b": [[1, 2], [3]], "a.c": ["1ms", 2]}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["trump.w"], "is not LAW.PARAM=VALUES"),
        (["w=1"], "is not LAW.PARAM"),
        (["trump.w=1,-1"], "controllers.trump: w: must be greater"),
        (["trump.w=1,,2"], "w: must be a number"),
        (["trump.w=1,1.0"], "repeats an earlier run"),
        (["trump.gama=1"], "did you mean 'gamma'"),
        (["trump.w=1", "trump.w=2"], "given twice"),
        (["pool.headroom=0.1"], "not among the controllers that run"),
        ([f"trump.{key}=" + "1," * 99 + "1" for key in ("w", "beta")], "10,000 runs; the limit"),
    ],
)
def test_a_bad_sweep_runs_nothing(words, message):
    with pytest.raises(UserError, match=message):
        Batch(pair(), ["trump"], parse_sweep(words))


def test_all_skips_a_law_that_refuses_unless_it_is_named():
    Path("shy.py").write_text(LAW + "    def review(params, flows): return Review('too small')")
    scenario = pair(controller="shy.py")
    result = mpathd.simulate(scenario, "all")
    assert [run["label"] for run in result["runs"]] == mpathd.controller_names()
    assert result["skipped"] == [{"controller": "shy", "reason": "cannot run phase 1: too small"}]
    with pytest.raises(UserError, match="shy cannot run phase 1"):
        mpathd.simulate(scenario, ["all", "shy.py"])


@pytest.fixture
def node():
    Path("mesh.key").write_text(generate_key())
    Path("a.toml").write_text('name = "a"\nkey_file = "mesh.key"\n')
    return Path("a.toml")


def test_a_daemon_reads_a_file_when_told_to_and_keeps_it_if_the_new_one_is_bad(node):
    old = edited(load_settings(node), {"controller": "my_law.py", "my_law.gain": "0.1"})
    assert (old.config.controller, old.parameters("my_law").gain) == ("my_law", 0.1)
    Path("my_law.py").write_text(LAW)  # which has no `gain`
    with pytest.raises(UserError, match="gain: unknown key"):
        edited(old, {"controller": "my_law.py"})
    assert differences(old, edited(old, {"my_law.gain": "0.2"})) == ["my_law.gain"]
    back = edited(edited(old, {"controller": "ecmp"}), {"controller": "my_law"})
    assert back.law("my_law").__name__ == "MyLaw"
    assert reloaded(old).config.controller == "pool"


def test_the_command_line_s_law_outlasts_a_reload(node):
    old = load_settings(node, "./my_law.py")
    assert differences(old, reloaded(old)) == []
    Path("my_law.py").write_text(LAW)
    new = reloaded(old)
    assert (differences(old, new), new.law("my_law").__name__) == (["controller"], "A")


def test_an_announcement_loads_no_file(node):
    Path("theirs.py").write_text("open('ran', 'w').close()\n" + EXAMPLE)
    prices = Prices(None, Faults())
    prices.configure(load_settings(node), {"theirs", "theirs.py", "./theirs.py"}, [])
    assert len(prices.warnings) == 3 and not Path("ran").exists()


def test_rows_are_flat_and_share_their_columns():
    result = mpathd.simulate(pair(), ["ecmp", "trump"], sweep={"trump.w": np.arange(1, 3)})
    assert [row["param_w"] for row in mpathd.rows(result)] == [None, 1, 2]
    for table in "phases", "flows", "paths", "links", "series":
        rows = mpathd.rows(result, table)
        assert len({tuple(row) for row in rows}) == 1
        assert not any(isinstance(value, dict | list) for value in rows[0].values())


def test_changes_to_a_loaded_scenario_are_checked():
    changed = mpathd.load_scenario("diamond", defaults={"capacity": "5Mbit"})
    assert [link.capacity for link in changed.links] == [5e6, 5e6, 10e6, 10e6]
    with pytest.raises(UserError, match="not before the end"):
        mpathd.load_scenario("diamond", duration="1s")


def test_the_python_page_is_true():
    page = (ROOT / "docs/guides/python.md").read_text()
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    assert Path("pair/report.html").exists()
    assert mpathd.rows(mpathd.load_result("pair")) == mpathd.rows(names["result"])
    with pytest.raises(UserError, match="exists"):
        mpathd.save(names["result"], "pair")
    assert all(f"`{name}" in page and getattr(mpathd, name) for name in mpathd.__all__)
    for module, cell in re.findall(r"^\| `(mpathd[\w.]*)` \| (.*)", page, re.M):
        assert all(hasattr(import_module(module), name) for name in re.findall(r"`(\w+)`", cell))


def test_importing_the_package_loads_nothing_else():
    code = "import sys, mpathd; print([m for m in sys.modules if m.startswith(('mpathd.', 'pyd'))])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
