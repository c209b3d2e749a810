"""Simulate the testbed paper's hot spot over several draws, and print a table with intervals."""

import argparse
import tomllib

from abilene_scenarios import from_matrix, hot_spot

import mpathd
from mpathd.report.intervals import spelt

# Throughput and usage in Mbit/s, from table V of Muscariello, Perino and Nardelli (2009).
PUBLISHED = {
    "shortest": (273, 544),
    "ospf": None,
    "mirto": (323, 1000),
    "texcp": (317, 1176),
    "texcp-sp": (301, 904),
    "pool": None,
}


def measure(seed: int) -> dict[str, tuple[float, float]]:
    """Each law's throughput and usage, and the optimum's."""
    text = from_matrix(f"draw-{seed}", "", "20s", hot_spot(seed))
    result = mpathd.simulate(mpathd.build_scenario(**tomllib.loads(text)), list(PUBLISHED))
    phases = {run["controller"]: run["phases"][0] for run in result["runs"]}
    phases["optimum"] = phases["pool"]["optimum"]
    return {law: (x["throughput_bps"] / 1e6, x["usage_bps"] / 1e6) for law, x in phases.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10, help="the seeds are 1 to this")
    draws = [measure(seed) for seed in range(1, parser.parse_args().draws + 1)]
    print("| Law | Published | Throughput | Usage | Gain over `shortest` | Its range |")
    print("|---|---|--:|--:|--:|--:|")
    for law in draws[0]:
        gains = [draw[law][0] / draw["shortest"][0] - 1 for draw in draws]
        cells = [
            "{}; {}".format(*published) if (published := PUBLISHED.get(law)) else "",
            *(spelt([draw[law][n] for draw in draws], "{:.0f}".format) for n in range(2)),
            *([spelt(gains, "{:.1%}".format), f"{min(gains):.1%} to {max(gains):.1%}"]),
        ]
        print(f"| {' | '.join([law, *cells])} |")


if __name__ == "__main__":
    main()
