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
            first.write_text(str(flow.now))
        return [1e6] * len(flow.paths)
"""


def talk(folder, runner, flows, sizes):
    law = folder / "talker.py"
    law.write_text(f"{LAW}\nFOLDER, SIZES = {str(folder)!r}, {sizes!r}\n")
    scenario = mpathd.build_scenario(
        name="s",
        duration="2.5s",
        link=[{"ends": ["a", "b"], "capacity": "100Mbit"}],
        flow=[{"rate": "200kbit", **flow} for flow in flows],
    )
    return runner(scenario, law)["runs"][0]["failures"]


def flow(name, ends, **keys):
    return {"name": name, "from": ends[0], "to": ends[1], **keys}


@RUNNERS
def test_a_nodes_notes_have_one_limit_together(tmp_path, runner):
    flows = [flow("x", "ab"), flow("y", "ab"), flow("z", "ba")]
    [failure] = talk(tmp_path, runner, flows, {"x": 135_000, "y": 135_000, "z": 255_000})
    assert failure.startswith("node a: the notes") and failure.endswith("the limit is 262144")
    assert (tmp_path / "x heard y").exists() and (tmp_path / "x heard z").exists()
