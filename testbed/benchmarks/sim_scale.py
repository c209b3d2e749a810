"""The simulator's speed on abilene-uniform, and its cost with ten times the flows."""

import argparse
import statistics
import time

from rig import run_benchmark
from verdicts import Verdicts

from mpathd import simulate
from mpathd.config.scenario import Scenario, load_scenario

FACTOR = 10
MOST_COST = 12.0


def multiplied(scenario: Scenario, factor: int, duration: float) -> Scenario:
    """Each flow split into `factor` flows, which together offer what it did."""
    flows = [
        flow.model_copy(
            update={"name": f"{flow.name}.{copy}", "rate": flow.rate and flow.rate / factor}
        )
        for flow in scenario.flows
        for copy in range(factor)
    ]
    return scenario.model_copy(update={"flows": flows, "duration": duration})


def seconds_for(scenario: Scenario) -> float:
    """The whole call: the review, the optimum, the run and the result."""
    start = time.perf_counter()
    simulate(scenario)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2.0, help="simulated time for the ratio")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each case")
    options = parser.parse_args()
    if not 0.1 <= options.seconds <= 86400 or options.repeats < 1:
        parser.error("--seconds runs from 0.1 to 86400, and --repeats starts at 1")
    scenario = load_scenario("abilene-uniform")
    few, many = (multiplied(scenario, factor, options.seconds) for factor in (1, FACTOR))
    rounds = [[seconds_for(case) for case in (scenario, few, many)] for _ in range(options.repeats)]
    whole, small, large = (statistics.median(times) for times in zip(*rounds, strict=True))
    verdicts = Verdicts()
    verdicts.judge(
        f"{len(scenario.flows)} flows under {scenario.controller}: {scenario.duration:g} s take"
        f" {whole:.2f} s, {scenario.duration / whole:.1f} times real time",
        "above 1",
        whole < scenario.duration,
    )
    verdicts.judge(
        f"{options.seconds:g} s of {len(many.flows)} flows take {large:.2f} s, and of"
        f" {len(few.flows)} flows {small:.2f} s: {large / small:.1f} times as much",
        f"at most {MOST_COST:g}",
        large <= MOST_COST * small,
    )
    verdicts.finish()


if __name__ == "__main__":
    run_benchmark(main)
