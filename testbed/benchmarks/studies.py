"""The simulator on what studies ask of it: transfers, a day of matrices, many flows, many runs."""

import argparse
import json
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path
from statistics import fmean, median, quantiles
from typing import Any, NamedTuple

import topohub
from processor_sharing import completion_times
from rig import run_benchmark
from verdicts import Verdicts

import mpathd

MPATHD = Path(sys.executable).with_name("mpathd")
MATRICES = 288
TRAFFIC = {"load 0.3": ["--load", "0.3"], "load 1": ["--load", "1"], "greedy": ["--greedy"]}

# Links as their ends, Mbit/s and part of the round trip; and a workload on them.
SHORT: dict[str, tuple[list[tuple[str, int, float]], dict[str, Any]]] = {
    "one link": (
        [("ab", 20, 1)],
        {"from": "a", "to": "b", "rate": "12Mbit", "size": "50kB"}
        | {"distribution": "lognormal", "shape": 1.5},
    ),
    "a ring": (
        [("ab", 30, 0.5), ("bc", 12, 0.5), ("cd", 30, 0.4), ("de", 30, 0.3), ("ea", 12, 0.3)],
        {"from": ["a", "b", "e"], "to": ["c", "d"], "rate": "18Mbit"}
        | {"cdf": [["500B", 0], ["8kB", 0.55], ["70kB", 0.9], ["400kB", 0.99], ["2MB", 1]]},
    ),
}


class Cost(NamedTuple):
    seconds: float
    megabytes: float


class Bench(NamedTuple):
    folder: Path
    repeats: int
    verdicts: Verdicts

    def run(self, *words: str | Path, output: str = "out") -> Cost:
        """The whole command, with its start."""
        began = time.perf_counter()
        with (self.folder / output).open("w") as out, (self.folder / "log").open("w") as log:
            child = subprocess.Popen([MPATHD, *words], cwd=self.folder, stdout=out, stderr=log)
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise mpathd.RunError((self.folder / "log").read_text())
        return Cost(time.perf_counter() - began, usage.ru_maxrss / 1024)


def spread(values: list[float]) -> str:
    return f"{median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def sharing(bench: Bench) -> None:
    """Transfers of 1 s on average, as one workload and as flows of their own."""
    link = [{"ends": ["a", "b"], "capacity": "100Mbit", "delay": "2ms"}]
    common, ends = {"name": "sharing", "duration": "130s", "link": link}, {"from": "a", "to": "b"}
    sizes = {"size": "12.5MB", "distribution": "exponential", "stop": "100s"}
    for load in 30, 70:
        ratios: dict[str, list[float]] = {"a workload": [], "flows with a size": []}
        for seed in range(bench.repeats):
            workload = {"name": "w", "rate": f"{load}Mbit"} | ends | sizes
            result = mpathd.simulate(
                mpathd.build_scenario(**common, seed=seed, workload=[workload])
            )
            drawn = mpathd.rows(result, "transfers")
            flows = [
                ends
                | {
                    "name": x["transfer"],
                    "size": f"{x['size_bytes']}B",
                    "start": f"{x['start_s']}s",
                }
                for x in drawn
            ]
            apart = mpathd.rows(
                mpathd.simulate(mpathd.build_scenario(**common, flow=flows)), "transfers"
            )
            ideal = fmean(
                completion_times([(x["start_s"], 8 * x["size_bytes"]) for x in drawn], 100e6)
            )
            for kind, rows in zip(ratios, (drawn, apart), strict=True):
                ratios[kind].append(fmean(x["completion_s"] for x in rows) / ideal)
        for kind, found in ratios.items():
            figure = f"load {load}%, {kind}: {spread(found)} of processor sharing's mean time"
            bench.verdicts.judge(figure, "within 10%", abs(fmean(found) - 1) <= 0.1)


def short(bench: Bench) -> None:
    """Mostly short transfers in the model and on real TCP, at two round trips. Needs the lab."""
    for seed, rtt, (name, (links, workload)) in product(
        range(bench.repeats), (20, 80), SHORT.items()
    ):
        scenario = mpathd.build_scenario(
            name="short",
            duration="12s",
            seed=seed,
            link=[
                {"ends": list(ends), "capacity": f"{mbit}Mbit", "delay": f"{part * rtt / 2}ms"}
                for ends, mbit, part in links
            ],
            workload=[{"name": "w", "stop": "8s"} | workload],
        )
        model, live = (
            # One that is unfinished took at least until the end.
            [x["completion_s"] or 12 - x["start_s"] for x in mpathd.rows(result, "transfers")]
            for result in (mpathd.simulate(scenario, overhead=True), mpathd.run_lab(scenario))
        )
        for what, of in ("mean", fmean), ("95th percentile", lambda x: quantiles(x, n=20)[-1]):
            ratio = of(model) / of(live)
            figure = f"{name}, {rtt} ms, seed {seed}: the model's {what} is {ratio:.2f} of live"
            figure += f" ({1e3 * of(live):.0f} ms, {len(live)} transfers)"
            bench.verdicts.judge(figure, "within 15%", abs(ratio - 1) <= 0.15)


def day(bench: Bench) -> None:
    """SNDlib's Abilene and its demands, each swung over a day with a phase and noise of its own."""
    network, draw = topohub.get("sndlib/abilene"), random.Random(1)
    demands = network["graph"].pop("demands")
    (bench.folder / "abilene.json").write_text(json.dumps(network))
    pairs = [(a, b, rate, draw.random()) for a, row in demands.items() for b, rate in row.items()]
    lines = ["time,from,to,rate"]
    for n in range(MATRICES):
        for a, b, rate, shift in pairs:
            swing = 1 + 0.5 * math.sin(math.tau * n / MATRICES + shift)
            lines.append(f"{n},{a},{b},{rate * swing * draw.lognormvariate(0, 0.1):.1f}")
    (bench.folder / "day.csv").write_text("\n".join(lines))
    flags = "--capacity", "10Gbit", "--scale", "1", "--load", "0.2", "--flows", str(len(pairs))
    bench.run("import", "abilene.json", "day.csv", *flags, output="day.toml")
    cost = bench.run("sim", "day.toml", "--out", "day", "--force")
    figure = f"{MATRICES} matrices of {len(pairs)} flows, with the report: {cost.seconds:.0f} s"
    bench.verdicts.judge(figure, "600 s", cost.seconds < 600)


def large(bench: Bench) -> None:
    """2 s on 60 nodes and 120 links."""
    network = "generate", "random", "--nodes", "60", "--degree", "4", "--duration", "2s"
    for name, flags in TRAFFIC.items():
        for flows in "200", "2000":
            bench.run(*network, "--flows", flows, *flags, output=f"{flows}.toml")
        few, many = [], []
        for _ in range(bench.repeats):
            few.append(bench.run("sim", "200.toml", "--json"))
            many.append(bench.run("sim", "2000.toml", "--json"))
        print(f"{name}: 2,000 flows take {spread([x.seconds for x in many])} s")
        for field, what in enumerate(("time", "memory")):
            ratios = [x[field] / y[field] for x, y in zip(many, few, strict=True)]
            figure = f"{name}: ten times the flows take {spread(ratios)} times the {what}"
            bench.verdicts.judge(figure, "12", median(ratios) <= 12)


def jobs(bench: Bench) -> None:
    """At two lengths, since a worker's start is a large part of short runs."""
    runs = "sim", "abilene", "--controller", "pool,texcp,trump,mirto", "--repeat", "4", "--json"
    for length in "24s", "96s":
        command, ratios = (*runs, "--set", f"duration={length}"), []
        for _ in range(bench.repeats):
            serial = bench.run(*command, output="serial")
            ratios.append(bench.run(*command, "--jobs", "2").seconds / serial.seconds)
            if (bench.folder / "serial").read_bytes() != (bench.folder / "out").read_bytes():
                raise mpathd.RunError("the result with --jobs 2 is not the serial one")
        figure = f"16 runs of {length} with --jobs 2: {spread(ratios)} of the serial time"
        bench.verdicts.judge(figure, "0.6", median(ratios) <= 0.6)


CASES: dict[str, Callable[[Bench], None]] = {
    f.__name__: f for f in (sharing, short, day, large, jobs)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3, help="runs of each case but `day`")
    parser.add_argument("--folder", type=Path, help="keep the scenarios and reports here")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats starts at 1")
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.folder or Path(scratch)).mkdir(parents=True, exist_ok=True)
        bench = Bench(folder, options.repeats, Verdicts())
        for case in options.cases:
            CASES[case](bench)
    bench.verdicts.finish()


if __name__ == "__main__":
    run_benchmark(main)
