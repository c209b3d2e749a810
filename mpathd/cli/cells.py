"""How a daemon's values are spelt in every table."""

from typing import Any

from rich.text import Text

from mpathd.cli.output import safe

Json = dict[str, Any]

STATE_STYLES = {"up": "green", "active": "green", "degraded": "yellow", "down": "red"}


def figure(value: float | None, scale: float) -> str:
    if value is None:
        return "-"
    value *= scale
    return f"{value:.{0 if value >= 100 or value == 0 else 1 if value >= 10 else 2}f}"


def mbit(rate: float | None) -> str:
    return figure(rate, 1e-6)


def ms(seconds: float | None) -> str:
    return figure(seconds, 1e3)


def state_text(state: str) -> Text:
    return safe(state, STATE_STYLES.get(state, ""))


def route_text(path: Json) -> str:
    route = (" > ... > " if path["routed"] else " > ").join(path["nodes"])
    return f"{route} (found)" if path["found"] else route
