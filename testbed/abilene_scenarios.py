"""Write the scenarios of Muscariello and Perino's experiments: scenarios/abilene-*.toml."""

import json
import random
from itertools import permutations
from pathlib import Path

LINKS = "1-2 1-3 2-3 2-4 3-5 4-6 5-6 5-8 6-9 7-8 7-10 8-9 9-11 10-11"
POSITIONS = {  # longitude, latitude
    "1": [-122.3, 47.6],
    "2": [-122.0, 37.4],
    "3": [-105.0, 39.7],
    "4": [-118.2, 34.1],
    "5": [-94.6, 39.1],
    "6": [-95.4, 29.8],
    "7": [-87.6, 41.9],
    "8": [-86.2, 39.8],
    "9": [-84.4, 33.7],
    "10": [-74.0, 40.7],
    "11": [-77.0, 38.9],
}
HOT_SPOT = "5"
SEED = 1
MU, SIGMA = 16.6, 1.04

Table = dict[str, object]
Matrix = dict[tuple[str, str], float]


def document(head: Table, queue: str, flows: list[Table], events: list[Table]) -> str:
    """The text of a scenario. For these values, JSON is also TOML."""

    def lines(table: Table) -> str:
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())

    links: list[Table] = [{"ends": link.split("-")} for link in LINKS.split()]
    parts = [
        "# Written by testbed/abilene_scenarios.py.\n" + lines(head),
        "[defaults]\n" + lines({"capacity": "100Mbit", "queue": queue}),
        "[positions]\n" + lines(dict(POSITIONS)),
    ]
    for name, tables in (("link", links), ("flow", flows), ("event", events)):
        parts += [f"[[{name}]]\n{lines(table)}" for table in tables]
    return "\n".join(parts)


def three_flows(name: str, paper: str, queue: str) -> str:
    """The two papers differ only in y1's third path."""
    third = {"testbed": "2 1 3 5", "fluid": "2 4 6 9 8 5"}[paper]
    flows: list[Table] = [
        {"name": flow, "from": source, "to": HOT_SPOT, "paths": [path.split() for path in paths]}
        for flow, source, paths in (
            ("y1", "2", ("2 3 5", "2 4 6 5", third)),
            ("y2", "6", ("6 5", "6 9 8 5", "6 4 2 3 5")),
            ("y3", "10", ("10 7 8 5", "10 11 9 8 5", "10 11 9 6 5")),
        )
    ]
    text = f"Three flows on the {paper} paper's paths, {queue.upper()}: greedy, then y2 limited"
    head: Table = {"name": name, "description": text, "duration": "50s"}
    return document(head, queue, flows, [{"at": "20s", "flow": "y2", "rate": "50Mbit"}])


def scaled(matrix: Matrix, mbit: float) -> Matrix:
    """As drawn, the demands are several times the throughput that the paper reports."""
    total = sum(matrix.values())
    return {pair: rate * mbit / total for pair, rate in matrix.items()}


def uniform() -> Matrix:
    """One log-normal demand from every node to every other, 312 Mbit/s in all."""
    draw = random.Random(SEED)
    return scaled(
        {(a, b): draw.lognormvariate(MU, SIGMA) for a, b in permutations(POSITIONS, 2)}, 312
    )


def hot_spot(seed: int = SEED) -> Matrix:
    """Each node sums ten demands. Eight send 70% of 330 Mbit/s to node 5, three the rest."""
    draw = random.Random(seed)
    others = [node for node in POSITIONS if node != HOT_SPOT]
    sources = [HOT_SPOT, *draw.sample(others, 2)]
    targets = draw.sample([node for node in others if node not in sources], 3)
    hot = [(node, HOT_SPOT) for node in others if node not in sources]
    matrix: Matrix = {}
    for pairs, part in ((hot, 0.7), (list(zip(sources, targets, strict=True)), 0.3)):
        sums = {pair: sum(draw.lognormvariate(MU, SIGMA) for _ in range(10)) for pair in pairs}
        matrix |= scaled(sums, part * 330)
    return matrix


def from_matrix(name: str, text: str, duration: str, matrix: Matrix) -> str:
    flows: list[Table] = [
        {"name": f"f{a}-{b}", "from": a, "to": b, "rate": f"{rate:.3f}Mbit"}
        for (a, b), rate in matrix.items()
    ]
    return document({"name": name, "description": text, "duration": duration}, "fifo", flows, [])


def scenarios() -> dict[str, str]:
    """Each scenario's text, by name."""
    found = {}
    for paper in ("testbed", "fluid"):
        for suffix, queue in (("", "fifo"), ("-fq", "fq")):
            name = f"abilene-{paper}{suffix}"
            found[name] = three_flows(name, paper, queue)
    for name, text, duration, matrix in (
        ("abilene-uniform", "110 log-normal demands, between all pairs of nodes", "10s", uniform()),
        ("abilene-hotspot", "Eleven flows, with 70% of the traffic to node 5", "20s", hot_spot()),
    ):
        found[name] = from_matrix(name, text, duration, matrix)
    return found


if __name__ == "__main__":
    for stem, content in scenarios().items():
        (Path(__file__).parent / "scenarios" / f"{stem}.toml").write_text(content)
