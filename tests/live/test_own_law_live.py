"""A user's file on real daemons."""

import asyncio

import mpathd

FAULTY = """
from mpathd.controllers.interface import Controller

print("loaded")

class Faulty(Controller):
    steps = 0

    def update(self, flow):
        self.steps += 1
        if self.steps > 2:
            raise ZeroDivisionError("my mistake")
        return [1e6] * len(flow.paths)
"""


def test_a_law_that_raises_is_reported_and_traffic_goes_on(tmp_path):
    file = tmp_path / "faulty.py"
    file.write_text(FAULTY)
    scenario = mpathd.build_scenario(
        name="pair",
        duration="3s",
        link=[{"ends": ["a", "b"], "capacity": "10Mbit"}],
        flow=[{"name": "y", "from": "a", "to": "b", "controller": file}],
    )

    async def cell():  # as in a notebook
        return mpathd.run_lab(scenario)

    result = asyncio.run(cell())
    (failure,) = result["runs"][0]["failures"]
    assert 'faulty.py", line 12' in failure and "ZeroDivisionError: my mistake" in failure
    (row,) = mpathd.rows(result)
    assert row["failed"] and row["throughput_bps"] > 0
