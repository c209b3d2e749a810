"""What the model shares with the engine: its constants, and its CoDel."""

import re
from collections import Counter
from pathlib import Path

import pytest

from mpathd.controllers import agents
from mpathd.controllers.interface import TICK
from mpathd.sim import codel, engine_constants
from mpathd.wire import constants

SOURCES = Path(__file__).resolve().parents[2] / "mpathd" / "engine" / "src"
TEXT = "\n".join(file.read_text() for file in sorted(SOURCES.rglob("*.[ch]")))
CODE = re.sub(r"/\*.*?\*/", "", TEXT, flags=re.DOTALL)
MACROS = re.findall(r"^#define ([A-Z]\w*) +(.+)$", CODE, re.MULTILINE)
ENUMS = ",".join(re.findall(r"\benum (?:\w+ )?\{(.*?)\}", CODE, re.DOTALL))
CONSTANTS = MACROS + re.findall(r"(\w+)(?: = (\w+))?", ENUMS)
SECONDS = {"US": 1e-6, "MS": 1e-3, "SECOND": 1.0}
SIZES = {"FULL_PACKET", "LEAST_QUEUE", "LEAST_STANDING", "MAX_DATAGRAM", "MOST_QUEUE"}
SHARED = {name: value for name, value in vars(engine_constants).items() if name.isupper()} | {
    "TICK": TICK,
    "USUAL_OVERHEAD": constants.OVERHEAD[4],
    "IPV4_OVERHEAD": constants.OUTER_HEADERS[4],
    "IPV6_OVERHEAD": constants.OUTER_HEADERS[6],
}


def value(name):
    """A macro's or an enumerator's value, in seconds or bytes."""
    if name in SECONDS:
        return SECONDS[name]
    body = re.sub(r"(?<=\d)f\b", "", dict(CONSTANTS)[name])
    return eval(body, {other: value(other) for other in re.findall(r"\b[A-Z]\w*", body)})


def test_no_two_constants_share_a_name():
    assert [name for name, n in Counter(name for name, _ in CONSTANTS).items() if n > 1] == []


@pytest.mark.parametrize("name", SHARED)
def test_a_constant_is_the_engines(name):
    assert SHARED[name] / (8 if name in SIZES else 1) == pytest.approx(value(name))


def test_a_probe_is_as_long_as_the_engines():
    assert agents.probe_bits(1) - agents.probe_bits(0) == 8 * value("RECORD")


def drops(queue, start, seconds, rtt=0.0, spare_rtt=0.0):
    """The packets dropped in each tick, while the queue stays far above its target."""
    times = [start + n * TICK for n in range(round(seconds / TICK))]
    return [queue.drops(now, 1e6, 1e6, rtt, spare_rtt) / codel.DATAGRAM_BITS for now in times]


@pytest.mark.parametrize(("rtt", "spare_rtt", "interval"), [(0.01, 0.1, 0.1), (0.15, 0.0, 0.3)])
def test_only_paths_in_use_lengthen_codels_interval(rtt, spare_rtt, interval):
    dropped = drops(codel.Codel(), 0.0, 1.0, rtt, spare_rtt)
    assert dropped.count(0) * TICK == pytest.approx(interval, abs=1.1 * TICK)
    assert next(filter(None, dropped)) == pytest.approx(TICK / interval)


def test_spare_paths_raise_codels_target_up_to_a_bound():
    assert [codel.target(0.004, spare) for spare in (0, 0.06, 5)] == [0.005, 0.03, 0.05]
    assert codel.target(0.4, 5) == 0.2


@pytest.mark.parametrize(("pause", "remembered"), [(1.3, True), (1.7, False)])
def test_codel_resumes_with_the_drops_of_its_last_cycle(pause, remembered):
    queue, now = codel.Codel(), 0.0
    last_cycle = 1.0
    for seconds in 3.0, 0.5, 0.5:
        dropped = drops(queue, now, seconds)
        count = last_cycle if remembered else 1.0
        assert next(filter(None, dropped)) == pytest.approx(count**0.5 * TICK / 0.1)
        assert queue.drops(now + seconds, 0.0, 1e6, 0.0, 0.0) == 0
        last_cycle, now = sum(dropped), now + seconds + pause
