"""The `mpathd import` command."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

import typer

from mpathd.cli.plain import printable
from mpathd.config.errors import UserError, shown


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


def import_(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE [MORE]", help="A network, and its demand files.")
    ],
    traffic: Annotated[
        Literal["demands", "uniform", "gravity", "hotspot", "none"] | None,
        typer.Option(help="The flows; by default the file's demands, or else gravity."),
    ] = None,
    flows: Annotated[
        int | None,
        typer.Option(min=1, max=10_000, help="Flows to generate (12), or demands to keep (100)."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the flows and the scenario.")] = 1,
    load: Annotated[
        str | None,
        typer.Option(metavar="X", help="Offer X times the capacity of the flows' shortest paths."),
    ] = None,
    greedy: Annotated[bool, typer.Option("--greedy", help="Give the flows no rate.")] = False,
    fit: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="Scale the links in use down to this sum (300Mbit)."),
    ] = None,
    scale: Annotated[
        str | None,
        typer.Option(metavar="X", help="Multiply capacities by X instead; 1 keeps the file's."),
    ] = None,
    min_capacity: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="The slowest link after scaling (1Mbit when fitting)."),
    ] = None,
    capacity: Annotated[
        str | None, typer.Option(metavar="RATE", help="For links that have none, before scaling.")
    ] = None,
    delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="For links with no delay or coordinates.")
    ] = None,
    duration: Annotated[str, typer.Option(metavar="TIME", help="How long a run lasts.")] = "20s",
) -> None:
    """Print a scenario for a GraphML, GML, SNDlib, REPETITA or node-link JSON topology."""
    from mpathd.config.units import parse_rate, parse_time
    from mpathd.importer.convert import Options, convert

    if fit is not None and scale is not None:
        raise UserError("--fit and --scale both set the capacities; give one")
    if load is not None and greedy:
        raise UserError("--load and --greedy both set the flows' rates; give one")
    options = Options(
        traffic=traffic,
        flows=flows,
        seed=seed,
        load=_value("load", load, float, "0.001", "1000"),
        greedy=greedy,
        fit=_value("fit", fit, parse_rate, "1kbit", "100Tbit"),
        scale=_value("scale", scale, float, "1e-9", "1e9"),
        min_capacity=_value("min-capacity", min_capacity, parse_rate, "1kbit", "100Tbit"),
        capacity=_value("capacity", capacity, parse_rate, "1kbit", "100Tbit"),
        delay=_value("delay", delay, parse_time, "0s", "10s"),
        duration=_value("duration", duration, parse_time, "100ms", "24h") or Options.duration,
    )
    imported = convert(files, options)
    for assumption in imported.assumptions:
        print(f"assumed: {printable(assumption)}", file=sys.stderr)
    # TOML is UTF-8, whatever the terminal's encoding.
    sys.stdout.buffer.write(imported.text.encode())
