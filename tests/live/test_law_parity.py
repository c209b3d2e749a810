"""A law meets the same interface in the simulator and on daemons."""

import pytest

import mpathd

RUNNERS = pytest.mark.parametrize("runner", [mpathd.simulate, mpathd.run_lab])
# It leaves a file for each thing that a flow saw.
LAW = """
from pathlib import Path
from mpathd.controllers.interface import Controller

class Talker(Controller):
    def update(self, flow):
        self.note = flow.name.ljust(SIZES.get(flow.name, 0))
        for note in flow.notes.values():
            Path(FOLDER, f"{flow.name} heard {note.strip()}").touch()
        if not (first := Path(FOLDER, f"{flow.name} began")).exists():
            first.write_text(f"{flow.now} {flow.dt}")
        return [1e6] * len(flow.paths)
"""


def talk(folder, runner, flows, sizes, controller=None):
    law = folder / "talker.py"
    law.write_text(f"{LAW}\nFOLDER, SIZES = {str(folder)!r}, {sizes!r}\n")
    scenario = mpathd.build_scenario(
        name="s",
        duration="2.5s",
        link=[{"ends": ["a", "b"], "capacity": "100Mbit"}],
        flow=[{"rate": "200kbit", **flow} for flow in flows],
    )
    return runner(scenario, controller or law)["runs"][0]["failures"]


def flow(name, ends, **keys):
    return {"name": name, "from": ends[0], "to": ends[1], **keys}


@RUNNERS
def test_a_nodes_notes_have_one_limit_together(tmp_path, runner):
    flows = [flow("x", "ab"), flow("y", "ab"), flow("z", "ba")]
    [failure] = talk(tmp_path, runner, flows, {"x": 135_000, "y": 135_000, "z": 255_000})
    assert failure.startswith("node a: the notes of talker cannot be shared: notes take 2700")
    assert (tmp_path / "x heard y").exists() and (tmp_path / "x heard z").exists()


@RUNNERS
def test_the_notes_of_a_flows_own_law_stay_on_their_node(tmp_path, runner):
    law = {"controller": tmp_path / "talker.py"}
    flows = [flow("x", "ab", **law), flow("y", "ab", **law), flow("z", "ba", **law)]
    assert talk(tmp_path, runner, flows, {"x": 300_000}, "shortest") == []
    assert sorted(path.name for path in tmp_path.glob("* heard *")) == ["x heard y", "y heard x"]


@RUNNERS
def test_a_flows_clock_starts_with_its_traffic(tmp_path, runner):
    assert talk(tmp_path, runner, [flow("x", "ab"), flow("y", "ba", start="1.5s")], {}) == []
    for name in "xy":
        now, dt = map(float, (tmp_path / f"{name} began").read_text().split())
        assert now == pytest.approx(dt) and 0 < now < 1
