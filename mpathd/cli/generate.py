"""The `mpathd generate` command."""

from typing import Annotated, Literal

import typer

from mpathd.cli.topology_options import Flows, Greedy, Load, Seed, options_of, print_scenario
from mpathd.config.errors import UserError

_SIZES = {
    "fat-tree": ["k"],
    "leaf-spine": ["leaves", "spines"],
    "ring": ["nodes"],
    "random": ["nodes", "degree"],
}


def generate(
    shape: Annotated[
        Literal["fat-tree", "leaf-spine", "ring", "random"], typer.Argument(help="The topology.")
    ],
    k: Annotated[int | None, typer.Option("--k", "-k", help="A fat tree's pods (4).")] = None,
    leaves: Annotated[int | None, typer.Option(min=2, help="Leaf switches (4).")] = None,
    spines: Annotated[int | None, typer.Option(min=1, help="Spine switches (2).")] = None,
    nodes: Annotated[
        int | None, typer.Option(min=3, help="Of a ring or random graph (10).")
    ] = None,
    degree: Annotated[
        float | None, typer.Option(help="A random graph's mean links a node (3).")
    ] = None,
    traffic: Annotated[
        Literal["uniform", "gravity", "hotspot", "none"], typer.Option(help="The flows.")
    ] = "gravity",
    flows: Flows = None,
    seed: Seed = 1,
    load: Load = None,
    greedy: Greedy = False,
    fit: Annotated[
        str | None, typer.Option(metavar="RATE", help="Scale the links in use down to this sum.")
    ] = None,
    capacity: Annotated[str, typer.Option(metavar="RATE", help="Of every link.")] = "100Mbit",
    delay: Annotated[str, typer.Option(metavar="TIME", help="Of every link.")] = "1ms",
    duration: Annotated[str, typer.Option(metavar="TIME", help="How long a run lasts.")] = "20s",
) -> None:
    """Print a scenario for a fat tree, a leaf-spine fabric, a ring or a random graph."""
    from mpathd.importer import shapes
    from mpathd.importer.convert import describe

    given = {"k": k, "leaves": leaves, "spines": spines, "nodes": nodes, "degree": degree}
    for flag, value in given.items():
        if value is not None and flag not in _SIZES[shape]:
            raise UserError(f"--{flag}: {shape} takes only --{' and --'.join(_SIZES[shape])}")
    options = options_of(
        traffic=traffic,
        flows=flows,
        seed=seed,
        load=load,
        greedy=greedy,
        fit=fit,
        scale=None if fit else "1",
        capacity=capacity,
        delay=delay,
        duration=duration,
    )
    nodes = nodes or 10
    match shape:
        case "fat-tree":
            topology = shapes.fat_tree(4 if k is None else k)
        case "leaf-spine":
            topology = shapes.leaf_spine(leaves or 4, spines or 2)
        case "ring":
            topology = shapes.ring(nodes)
        case "random":
            topology = shapes.random_graph(
                nodes, min(3, nodes - 1) if degree is None else degree, seed
            )
    for edge in topology.edges:
        edge.capacity, edge.delay = options.capacity, options.delay
    print_scenario(describe(topology, options, shape, f"A generated {shape} topology", "generate"))
