"""Simulates laws on real backbones, fat trees and crowds, against the optimum over all routes.

Every fourth backbone, and GEANT, is set aside for tuning. The others are the ones to report.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from statistics import geometric_mean, mean, median
from typing import NamedTuple

from rig import run_benchmark
from route_networks import Json, backbone, crowd, fat_tree, zoo
from verdicts import Verdicts

import mpathd

LAWS = "pool,ospf,ecmp,texcp,node-anticipatory"
FLOWS = 8, 20  # backbones take these in turn
CROWDS = "100,300,1000,2000"


class Score(NamedTuple):
    share: float  # of the optimum's throughput
    worst_flow: float
    usage: float  # per bit, over the optimum's
    settle: float
    changes: int  # paths that flows took or dropped in the last quarter of the run
    swing: float  # the most that a link's load varies then, as a part of its capacity
    fixed: float | None  # the share that the law's fixed paths allow


def score(document: Json, law: str) -> Score:
    (run,) = mpathd.simulate(mpathd.build_scenario(**document), law)["runs"]
    if run["failures"]:
        raise mpathd.RunError(f"{document['name']}: {law} failed: {run['failures'][0]}")
    (phase,) = run["phases"]
    best, fixed = phase["optimum"], phase["fixed_paths_optimum"]
    share = phase["throughput_bps"] / best["throughput_bps"]
    rtts = [path["rtt_s"] for flow in run["series"]["flows"].values() for path in flow["paths"]]
    last = [pairwise(samples[3 * len(samples) // 4 :]) for samples in rtts]
    return Score(
        share,
        min(flow["rate_bps"] / flow["optimum_bps"] for flow in phase["flows"].values()),
        phase["usage_bps"] / best["usage_bps"] / share,
        float("inf") if phase["settle_s"] is None else phase["settle_s"],
        sum((a is None) != (b is None) for pairs in last for a, b in pairs),
        max(map(_swing, run["series"]["links"])) / phase["links"][0]["capacity_bps"],
        fixed and fixed["throughput_bps"] / best["throughput_bps"],
    )


def crowd_shares(document: Json, law: str) -> list[float]:
    """Each flow's rate over its optimum."""
    (run,) = mpathd.simulate(mpathd.build_scenario(**document), law)["runs"]
    return [x["rate_bps"] / x["optimum_bps"] for x in run["phases"][0]["flows"].values()]


def _swing(link: Json) -> float:
    """The mean step between samples of the load: a drift adds little, an oscillation much."""
    loads = link["load_bps"][3 * len(link["load_bps"]) // 4 :]
    return float(mean(abs(a - b) for a, b in pairwise(loads)))


def backbones(tuning: bool, distances: bool) -> list[Json]:
    graphs = zoo()
    aside = {name for n, name in enumerate(graphs) if n % 4 == 0 or name.startswith("Geant")}
    names = [name for name in graphs if (name in aside) == tuning]
    return [
        backbone(name, graphs[name], FLOWS[n % len(FLOWS)], distances)
        for n, name in enumerate(names)
    ]


def line(document: Json, scores: dict[str, Score]) -> str:
    first, *others = scores.values()
    fixed = next((f"{s.fixed:.1%}" for s in scores.values() if s.fixed), "-")
    cells = [document["name"], len(document["link"]), len(document["flow"]), f"{first.share:.1%}"]
    cells += [f"{first.worst_flow:.0%}", f"{first.usage:.2f}", f"{first.settle:g}", first.changes]
    cells += [f"{first.swing:.1%}"]
    return " | ".join(map(str, [*cells, *(f"{s.share:.1%}" for s in others), fixed]))


def judge(scores: list[Score], verdicts: Verdicts) -> None:
    middle, least = median(s.share for s in scores), min(s.share for s in scores)
    verdicts.judge(f"median share {middle:.1%}", "97%", middle >= 0.97)
    verdicts.judge(f"least share {least:.1%}", "94%", least >= 0.94)
    worst = min(s.worst_flow for s in scores)
    verdicts.judge(f"worst flow {worst:.0%}", "80%", worst >= 0.8)
    usage = max(abs(s.usage - 1) for s in scores)
    verdicts.judge(f"usage per bit within {usage:.1%}", "10%", usage <= 0.1)
    settle = max(s.settle for s in scores)
    verdicts.judge(f"settled within {settle:g} s", "5 s", settle <= 5)
    changes = sum(s.changes for s in scores)
    verdicts.judge(f"{changes} changes of path at rest", "0", changes == 0)


def run_crowds(sizes: list[int], seed: int, law: str, verdicts: Verdicts) -> None:
    """The geometric mean is what the optimum maximises, but for the weights."""
    documents = [crowd(flows, seed) for flows in sizes]
    with ProcessPoolExecutor() as workers:
        found = workers.map(partial(crowd_shares, law=law), documents)
        for document, shares in zip(documents, found, strict=True):
            middle, worst = geometric_mean(shares) if all(shares) else 0.0, min(shares)
            text = f"{len(shares)} flows, {document['name']}: geometric mean {middle:.1%}"
            met = middle >= 0.95 and worst >= 0.5
            verdicts.judge(f"{text}, worst flow {worst:.0%}", "95%, and 50%", met)


def run_backbones(laws: list[str], tuning: bool, distances: bool, verdicts: Verdicts) -> None:
    real = backbones(tuning, distances)
    documents = real + [fat_tree(k) for k in ((4, 6) if tuning else (8,))]
    first = f"{laws[0]} | Worst flow | Usage per bit | Settled, s | Late changes | Swing"
    print(" | ".join(["Network | Links | Flows", first, *laws[1:], "Best on fixed paths"]))
    rows = []
    with ProcessPoolExecutor() as workers:
        jobs = [{law: workers.submit(score, each, law) for law in laws} for each in documents]
        for document, futures in zip(documents, jobs, strict=True):
            rows.append({law: future.result() for law, future in futures.items()})
            print(line(document, rows[-1]), flush=True)
    for law in laws:
        shares = [row[law].share for row in rows[: len(real)]]
        spread = f"{min(shares):.1%} to {max(shares):.1%}"
        print(f"{law} on {len(real)} backbones: median {median(shares):.1%}, from {spread}")
    judge([row[laws[0]] for row in rows[: len(real)]], verdicts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laws", default=LAWS, help="the first is judged, and runs the crowds")
    parser.add_argument("--tuning", action="store_true", help="run the networks set aside")
    parser.add_argument("--distances", action="store_true", help="delays from the links' lengths")
    parser.add_argument("--only", choices=["backbones", "crowds"])
    parser.add_argument("--crowds", default=CROWDS, help="their numbers of flows")
    parser.add_argument("--seed", type=int, default=11, help="of the crowds")
    options = parser.parse_args()
    laws, verdicts = options.laws.split(","), Verdicts()
    if options.only != "crowds":
        run_backbones(laws, options.tuning, options.distances, verdicts)
    if options.only != "backbones":
        run_crowds(list(map(int, options.crowds.split(","))), options.seed, laws[0], verdicts)
    verdicts.finish()


if __name__ == "__main__":
    run_benchmark(main)
