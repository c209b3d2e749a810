"""TCP and ping over links that the daemons know nothing of: mpathd beside plain TCP and MPTCP."""

import argparse
import shlex
import statistics
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from bonding_cases import CASES, CONTENDERS, FIRST_LINK, MPTCP, Case, trace_case
from bonding_trial import FETCHES, IDLE_PING, PING, RATE, SHARE, WARM_UP, Figures, measure
from rig import MPATHD, require, run_benchmark

from mpathd.config.errors import RunError, UserError
from mpathd.config.traces import TraceFile
from mpathd.lab import mptcp

Repeat = dict[str, Figures]  # by contender; one that failed is absent


def run_round(case: Case, names: Sequence[str], program: Sequence[str], seed: int) -> Repeat:
    """Run these contenders at the same time."""
    barrier, found = threading.Barrier(len(names)), {}

    def ready() -> None:
        with suppress(threading.BrokenBarrierError):
            barrier.wait()

    def run(name: str) -> None:
        try:
            found[name] = measure(case, name, program, seed, ready)
        except UserError as error:
            print(f"{name}: {error}", file=sys.stderr)
        finally:
            barrier.abort()  # the others must not wait for one that has failed

    with ThreadPoolExecutor(len(names)) as pool:
        list(pool.map(run, names))
    return found


def spread(values: Sequence[float], digits: int) -> str:
    if not values:
        return "-"
    middle, low, high = (f"{pick(values):.{digits}f}" for pick in (statistics.median, min, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def rows(case: Case, names: Sequence[str], repeats: Sequence[Repeat]) -> Iterator[list[str]]:
    peer = case.contenders[-1]
    for name in names:
        runs = [repeat[name] for repeat in repeats if name in repeat]
        values = {key: [run[key] for run in runs] for key in (runs[0] if runs else ())}
        pairs = [(r[name], r[peer]) for r in repeats if name in r and peer in r and name != peer]
        ratios = [ours[RATE] / theirs[RATE] for ours, theirs in pairs if theirs.get(RATE)]
        also = [f"{SHARE} {spread(values[SHARE], 0)}%"] if SHARE in values else []
        also += [f"{k} {spread(values[k], 0)} ms" for k in (IDLE_PING, *FETCHES) if k in values]
        if failed := len(repeats) - len(runs):
            also.append(f"{failed} of {len(repeats)} runs failed")
        ratio = "peer" if name == peer else spread(ratios, 2)
        rate, ping = spread(values.get(RATE, ()), 1), spread(values.get(PING, ()), 0)
        yield [name, rate, ratio, ping, "; ".join(also)]


def parse_options() -> tuple[argparse.Namespace, dict[str, Case]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each contender (3)")
    parser.add_argument(
        "--seconds", type=int, help="measured time of each run; by default its case's"
    )
    parser.add_argument("--contender", nargs="+", choices=CONTENDERS, default=CONTENDERS)
    parser.add_argument("--trace", nargs="+", metavar="FILE", help="a case of one link for each")
    parser.add_argument(
        "--mpathd", type=shlex.split, default=MPATHD, metavar="COMMAND", help="another build"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.case if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if not 1 <= options.repeats <= 100:
        parser.error("--repeats goes from 1 to 100")
    if not options.mpathd:
        parser.error("--mpathd needs a command")
    cases = {name: CASES[name] for name in options.case or (() if options.trace else CASES)}
    if options.trace:
        if len(options.trace) > 2:
            parser.error("--trace takes one or two files")
        for file in options.trace:
            _ = TraceFile(file).steps  # a bad one is refused before anything runs
        cases["trace"] = trace_case(options.trace)
    if options.seconds is not None:
        if not 1 <= options.seconds <= 3600:
            parser.error("--seconds goes from 1 to 3600")
        cases = {name: case._replace(seconds=options.seconds) for name, case in cases.items()}
    if not any(case.rounds(options.contender) for case in cases.values()):
        parser.error("none of these contenders runs in these cases")
    return options, cases


def main() -> None:
    options, cases = parse_options()
    require("iperf3", "ping", "ss", "tc", options.mpathd[0])
    if MPTCP in options.contender and any(MPTCP in case.contenders for case in cases.values()):
        require("mptcpize")
        mptcp.require()

    print("| Case | Contender | Mbit/s | Of the peer | Ping p95, ms | Also |")
    print("|---|---|--:|--:|--:|---|")
    failed = 0
    for title, case in cases.items():
        names = [name for name in case.contenders if name in options.contender]
        repeats: list[Repeat] = [{} for _ in range(options.repeats)]
        for seed, repeat in enumerate(repeats, 1):
            for together in case.rounds(names):
                repeat |= run_round(case, together, options.mpathd, seed)
            failed += len(names) - len(repeat)
        for row in rows(case, names, repeats):
            print(f"| {title} | {' | '.join(row)} |", flush=True)
    print(
        f"\nMedians and ranges of {options.repeats} run(s), each on a fresh network, after "
        f"{WARM_UP} s of warm-up. Rates are the receiver's.\nplain and {FIRST_LINK} use only the "
        "first link. Pings take the contender's route, which for MPTCP is the first link."
    )
    if failed:
        raise RunError(f"runs that failed: {failed}")


if __name__ == "__main__":
    run_benchmark(main)
