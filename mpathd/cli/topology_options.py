"""What `mpathd import` and `mpathd generate` share: their traffic options, and their output."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mpathd.config.errors import UserError, printable, shown

if TYPE_CHECKING:
    from mpathd.importer.convert import Imported, Options

Flows = Annotated[
    int | None,
    typer.Option(min=1, max=10_000, help="Flows to generate (12), or demands to keep (100)."),
]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the flows and the scenario.")]
Load = Annotated[
    str | None,
    typer.Option(metavar="X", help="Offer X times the capacity of the flows' shortest paths."),
]
Greedy = Annotated[bool, typer.Option("--greedy", help="Give the flows no rate.")]


def _value(
    flag: str, text: str | None, parse: Callable[[str], float], low: str, high: str
) -> float | None:
    if text is None:
        return None
    try:
        value = parse(text)
    except UserError as error:
        raise UserError(f"--{flag}: {error}") from None
    except ValueError:
        raise UserError(f"--{flag}: {shown(text)} is not a number") from None
    if not parse(low) <= value <= parse(high):
        raise UserError(f"--{flag}: must be from {low} to {high}, not {shown(text)}")
    return value


def options_of(**given: Any) -> "Options":
    """Quantities come as the user wrote them."""
    from mpathd.config.units import parse_rate, parse_time
    from mpathd.importer.convert import Options

    if given.get("fit") is not None and given.get("scale") is not None:
        raise UserError("--fit and --scale both set the capacities; give one")
    if given["load"] is not None and given["greedy"]:
        raise UserError("--load and --greedy both set the flows' rates; give one")
    ranges: dict[str, tuple[Callable[[str], float], str, str]] = {
        "load": (float, "0.001", "1000"),
        "scale": (float, "1e-9", "1e9"),
        "delay": (parse_time, "0s", "10s"),
        "duration": (parse_time, "100ms", "24h"),
        **dict.fromkeys(("fit", "min_capacity", "capacity"), (parse_rate, "1kbit", "100Tbit")),
    }
    for key, bounds in ranges.items():
        given[key] = _value(key.replace("_", "-"), given.get(key), *bounds)
    return Options(**given)


def print_scenario(imported: "Imported") -> None:
    for assumption in imported.assumptions:
        print(f"assumed: {printable(assumption)}", file=sys.stderr)
    # TOML is UTF-8, whatever the terminal's encoding.
    sys.stdout.buffer.write(imported.text.encode())
