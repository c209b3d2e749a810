import pytest

from mpathd.cli.top import parse_seconds
from mpathd.cli.top_view import View, listing
from mpathd.config.errors import UserError
from mpathd.lab.shell import host_names


def sample(names):
    common = {"state": "active", "rate_bps": 2e6, "rtt_s": 0.01, "share": 0.5}
    common |= {"routed": False, "found": False}
    link = {"state": "up", "load_bps": 5e6, "shaper_bps": 1e7, "utilisation": 0.5, "loss": None}
    flow = {"controller": "pool", "rate_bps": 4e6, "allowed_bps": 9e6, "drops": 7}
    return {
        "status": {"name": "a", "controller": "pool", "uptime_s": 61, "nodes": 2, "links_up": 1}
        | {"links_total": 1, "warnings": [], "failures": [], "faults": {}},
        "links": [link | {"name": x, "peer": x, "queue_delay_s": 0, "rtt_s": None} for x in names],
        "flows": [
            flow
            | {"name": x, "to": x, "demand_bps": 4e6 * (x == "busy")}
            | {"paths": [common | {"nodes": ["a", x]}]}
            for x in names
        ],
        "routes": [],
    }


def text(lines):
    return "\n".join(line.plain for line in lines)


@pytest.mark.parametrize("size", [(80, 24), (200, 60), (40, 10), (1, 1)])
def test_a_frame_fits_its_screen(size):
    lines = View().frame(sample(["東京" * 30, "x" * 64] * 50), "gone", *size)
    assert len(lines) == size[1]
    assert max(line.cell_len for line in lines) <= size[0]


def test_long_names_give_way_to_the_numbers():
    screen = text(View().frame(sample(["start" + "x" * 55 + "end"]), None, 80, 24))
    assert all(word in screen for word in ("Loss %", "Drops", "Share %", "5.00", "..", "end"))


def test_names_stay_text():
    data = sample(["[red]x", "\x1b[2J\n"])
    for screen in text(listing(data)), text(View().frame(data, None, 120, 24)):
        assert "[red]x" in screen and "\\x1b[2J\\n" in screen and "\x1b" not in screen


def test_busy_flows_come_first_and_every_row_can_be_reached():
    data, view = sample([*(f"n{n}" for n in range(99)), "busy"]), View()
    view.press("2")
    screen = text(view.frame(data, None, 80, 24))
    assert screen.splitlines()[3].startswith("busy") and "rows 1-19 of 100" in screen
    view.press("[6~")
    assert "rows 20-38 of 100" in text(view.frame(data, None, 80, 24))
    view.press("G")
    assert "n98" in text(view.frame(data, None, 80, 24))


@pytest.mark.parametrize("interval", ["0", "-1", "nan", "inf", "soon", "2h"])
def test_bad_intervals(interval):
    with pytest.raises(UserError, match="--interval"):
        parse_seconds(interval)


def test_host_names_are_distinct_and_never_addresses():
    nodes = ["New York", "New-York", "7", "link", "Zürich", "a", "A", "東京"]
    wanted = ["New-York-2", "New-York", "n7", "link-2", "Zurich", "a", "A-2", "n"]
    assert list(host_names(nodes, ["link"]).values()) == wanted
