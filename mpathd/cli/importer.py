"""The `mpathd import` command."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from mpathd.cli.topology_options import Flows, Greedy, Load, Seed, options_of, print_scenario
from mpathd.config.errors import UserError


def import_(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE [MORE]", help="A network, and its demand files.")
    ],
    traffic: Annotated[
        Literal["demands", "uniform", "gravity", "hotspot", "none"] | None,
        typer.Option(help="The flows; by default the file's demands, or else gravity."),
    ] = None,
    flows: Flows = None,
    seed: Seed = 1,
    load: Load = None,
    greedy: Greedy = False,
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
    delay_unit: Annotated[
        Literal["s", "ms", "us"] | None,
        typer.Option(help="Of the file's delays that have none (ms, or us in REPETITA)."),
    ] = None,
    weights: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The links' attribute that is their IGP weight, or none."
        ),
    ] = None,
    duration: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long a run lasts (20s, or 1s for each matrix)."),
    ] = None,
    series: Annotated[
        bool, typer.Option("--series", help="Play the demand files in turn, and do not sum them.")
    ] = False,
    exact: Annotated[
        bool, typer.Option("--exact", help="Keep every demand and capacity as the files have it.")
    ] = False,
) -> None:
    """Print a scenario for a GraphML, GML, SNDlib, REPETITA or node-link JSON topology."""
    from mpathd.importer.convert import convert

    generated = traffic not in (None, "demands")
    changes = {"traffic": generated, "flows": flows, "load": load, "greedy": greedy, "fit": fit}
    for flag, given in (changes | {"min-capacity": min_capacity}).items():
        if given and (exact or (series and flag in ("traffic", "greedy"))):
            raise UserError(
                f"--{'exact' if exact else 'series'} keeps what --{flag} would change; give one"
            )
    options = options_of(
        traffic=traffic,
        flows=flows,
        seed=seed,
        load=load,
        greedy=greedy,
        fit=fit,
        scale=scale,
        min_capacity=min_capacity,
        capacity=capacity,
        delay=delay,
        delay_unit=delay_unit,
        weights=weights,
        duration=duration,
        series=series,
        exact=exact,
    )
    print_scenario(convert(files, options))
