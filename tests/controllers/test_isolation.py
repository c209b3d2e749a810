"""A law may do what it likes with what it is handed or returns. Only its answers count."""

import pytest
from pydantic import Field

import mpathd
from mpathd.config.errors import UserError
from mpathd.controllers.agents import Feedback, FlowAgent, FlowSpec, LinkAgent, PathSpec
from mpathd.controllers.interface import (
    TICK,
    Controller,
    Hop,
    LinkLaw,
    LinkReport,
    Number,
    Parameters,
)

WIDE = PathSpec("wide", ("s", "t"), 1e-8, 100e6)
NARROW = PathSpec("narrow", ("s", "m", "t"), 4e-8, 50e6)
HOP = Hop(100e6, 0.5, 0.0, 0.0, 2.0, 0.0, False)


class Settings(Parameters):
    steps: list[float] = Field([1.0, 2.0], description="Something that can be changed in place.")
    divisor: Number = Field(1, description="Zero breaks the link half.")


def stepped(update, params=None, notes=None, hops=None, times=2):
    law = type("Law", (Controller,), {"update": update})
    agent = FlowAgent(law, params or Settings(), FlowSpec("f"))
    agent.set_paths([WIDE, NARROW])
    for _ in range(times):
        seen = [Feedback(1e6, 0.01, 0.0, 0, hops or [HOP])] * 2
        agent.step(1.0, TICK, 1e9, 0.0, seen, notes or {})
    return agent


@pytest.mark.parametrize("times", [1, 2])
def test_rates_follow_paths_that_a_law_has_sorted(times):
    def update(self, flow):
        flow.paths.sort(key=lambda path: path.capacity)
        return [path.capacity / 10 for path in flow.paths]

    agent = stepped(update, times=times)
    assert agent.rates == [path.rate for path in agent.paths] == [10e6, 5e6]
    assert [path.nodes for path in agent.paths] == [WIDE.nodes, NARROW.nodes]


def test_a_law_may_use_up_what_it_is_handed():
    def update(self, flow):
        rates = []
        while flow.paths:
            path = flow.paths.pop(0)
            rates.append(path.capacity / 10 * self.params.steps[0])
            path.hops.clear()
            path.capacity, path.rtt, path.nodes = 0, None, ()
        flow.notes.pop("other")["links"][0].append("x")
        self.params.steps.append(3.0)
        return rates

    params, notes, hops = Settings(), {"other": {"links": [["a", "b"]]}}, [HOP]
    agent = stepped(update, params, notes, hops)
    assert agent.failure is None and agent.rates == [10e6, 5e6]
    assert (agent.paths[1].capacity, agent.paths[1].rtt) == (50e6, 0.01)
    assert (params, notes, hops) == (Settings(), {"other": {"links": [["a", "b"]]}}, [HOP])


def test_the_fallback_is_not_misled_by_what_a_failed_law_left():
    def update(self, flow):
        flow.paths.reverse()
        flow.paths[1].capacity = "much"
        raise RuntimeError

    assert stepped(update, times=1).rates == [100e6, 0]


def test_a_law_keeps_its_path_objects_and_their_state():
    seen = []

    def update(self, flow):
        for path in flow.paths:
            seen.append(path)
            path.state["steps"] = path.state.get("steps", 0) + 1
            path.rate += path.state["steps"] * 1e6
        return [path.rate for path in flow.paths]

    assert stepped(update).rates == [53e6, 3e6]
    assert seen[0] is seen[2] and seen[1] is seen[3]


def test_what_a_law_has_returned_is_no_longer_its_own():
    rates, note = [1e6, 2e6], {"seen": [1]}

    def update(self, flow):
        self.note = note
        return rates

    agent = stepped(update)
    rates.clear()
    note["seen"].clear()
    assert (agent.rates, agent.note) == ([1e6, 2e6], {"seen": [1]})


class Dividing(LinkLaw):
    def update(self, link):
        self.params.steps.clear()
        return link.capacity / self.params.divisor


def link_agent(params):
    return LinkAgent(type("Law", (Controller,), {"Link": Dividing}), params, 1e6)


def test_a_link_half_cannot_change_the_settings():
    first, second = Settings(), Settings(divisor=2)
    link = link_agent(first)
    link.set_params(second)
    link.step(LinkReport(TICK, 1e6, 0.0, 0.0, 0.0, 0.0, TICK))
    assert link.prices == (5e5, 0) and first.steps == second.steps == [1, 2]


def test_a_failed_link_half_starts_again_with_new_parameters():
    link = link_agent(Settings(divisor=0))
    link.step(LinkReport(TICK, 8e6, 0.0, 0.0, 0.0, 0.0, TICK))
    link.set_params(Settings(divisor=0))
    assert link.prices == (0, 0) and "ZeroDivisionError" in link.failure
    link.set_params(Settings(divisor=4))
    assert link.prices == (2e6, 0) and link.failure is None


REVIEW = "    @classmethod\n    def review(cls, params, flows): "
GAINS = "    mode = 'nodes'\n    class Params(Parameters):\n        beta: float = 1\n"


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (REVIEW + "return None", "failed to review"),
        (REVIEW + "raise SystemExit", "failed to review"),
        (REVIEW + "return Review(theory={'x': {1}})", "failed to review"),
        (GAINS + "        nu: float = 0\n        period: float = 0", "period: routers need"),
        (GAINS + "        nu: str = 'x'\n        period: float = 1", "nu: routers need"),
    ],
)
def test_what_the_framework_cannot_use_is_refused(tmp_path, rest, message):
    file = tmp_path / "odd.py"
    file.write_text(
        "from mpathd.controllers.interface import *\nclass Odd(Controller):\n"
        f"    def update(self, flow): return [1e6]\n{rest}\n"
    )
    link, flow = {"ends": ["a", "b"]}, {"name": "f", "from": "a", "to": "b"}
    setup = mpathd.build_scenario(name="pair", duration="1s", link=[link], flow=[flow])
    with pytest.raises(UserError, match=message):
        mpathd.simulate(setup, [str(file)])
