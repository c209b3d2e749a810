"""The warning about a `min_rate` that is not met."""

import pytest

from mpathd.controllers.agents import Feedback, FlowAgent, FlowSpec, PathSpec
from mpathd.controllers.laws.shortest import Shortest
from mpathd.daemon.flows.guarantee import Guarantee


@pytest.mark.parametrize(
    ("min_rate", "offered", "loss", "seconds", "words"),
    [
        (80e6, 200e6, 0.0, 5, None),
        (80e6, 10e6, 0.0, 5, None),
        (80e6, 200e6, 0.6, 0.1, None),
        (80e6, 200e6, 0.6, 9, "it gets 50%"),
        (120e6, 0.0, 0.0, 0, "exceeds the capacity of its paths"),
        (None, 200e6, 0.6, 5, None),
    ],
)
def test_only_a_lasting_shortfall_is_reported(min_rate, offered, loss, seconds, words):
    agent = FlowAgent(Shortest, Shortest.Params(), FlowSpec("x", min_rate=min_rate, max_rate=100e6))
    agent.set_paths([PathSpec("p", ("a", "b"), 1e-8, 100e6)])
    guarantee = Guarantee()
    for tick in range(round(seconds / 0.02)):
        agent.step(tick * 0.02, 0.02, offered, 0.0, [Feedback(offered, 0.01, loss, 0, ())])
        guarantee.step(agent, 0.02)
    warning = guarantee.warning(agent)
    assert words in warning if words else warning is None
