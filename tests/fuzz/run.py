"""Fuzz mpathd's parsers, all targets at once. Exits with 1 if any finds a fault.

Each target keeps its corpus, its log and any input that failed in its own folder.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import frames

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
ENGINE = ROOT / "mpathd/engine/src"
C_TARGETS = {"link": frames.link_seeds, "tun": frames.tun_seeds, "sealed": frames.sealed_seeds}
PYTHON_TARGETS = {
    "mesh": "neighbours.Datagrams",
    "messages": "neighbours.Messages",
    "handshake": "handshakes.Handshakes",
    "request": "parsers.Request",
    "node": "parsers.NodeFile",
    "scenario": "parsers.ScenarioFile",
    "keys": "parsers.KeyFile",
    "import": "parsers.Topology",
    "decode": "parsers.Capture",
}
TARGETS = [*C_TARGETS, *PYTHON_TARGETS]
SANITIZERS = "-fsanitize=fuzzer,address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"


def build(folder, optimisation="-O1"):
    """Compile the engine's stages once, and link each C target into `folder`."""
    stages = [p for p in sorted(ENGINE.glob("*.c")) if p.name not in ("io.c", "udp.c")]
    shared = [*stages, HERE / "rig.c"]
    clang = ["clang", "-std=gnu11", "-gline-tables-only", optimisation, *SANITIZERS, f"-I{ENGINE}"]
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run([*clang, "-c", *shared], cwd=folder, check=True)
    objects = [f"{path.stem}.o" for path in shared]
    for name in C_TARGETS:
        command = [*clang, HERE / f"{name}.c", *objects, "-lm", "-o", f"fuzz-{name}"]
        subprocess.run(command, cwd=folder, check=True)


def fuzz(name, base, *limits):
    """Run a target until it reaches libFuzzer's `limits`. Returns (passed, a line about it)."""
    folder = base / name
    (folder / "corpus").mkdir(parents=True, exist_ok=True)
    if name in C_TARGETS:
        for number, seed in enumerate(C_TARGETS[name]()):
            (folder / "corpus" / f"seed-{number}").write_bytes(seed)
        command = [base / f"fuzz-{name}"]
    else:
        command = [sys.executable, HERE / "python_target.py", PYTHON_TARGETS[name], folder]
    command += [
        "corpus",
        "-max_len=4096",
        "-timeout=60",
        "-len_control=0",
        "-print_final_stats=1",
        *limits,
    ]
    env = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "PYTHONHASHSEED": "0"}
    began = time.monotonic()
    with (folder / "log").open("wb") as log:
        child = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    text = (folder / "log").read_text(errors="replace")
    runs = ["0", *re.findall(r"(?m)^(?:#|stat::number_of_executed_units: )(\d+)\s", text)][-1]
    edges = ["0", *re.findall(r" cov: (\d+)", text)][-1]
    return child.returncode == 0, (
        f"{name:9} {time.monotonic() - began:5.0f} s {usage.ru_utime + usage.ru_stime:5.0f} s CPU "
        f"{runs:>9} runs {edges:>5} edges  "
        + (f"FAILED: see {folder / 'log'}" if child.returncode else "nothing found")
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=600, help="for each target (600)")
    parser.add_argument("--folder", type=Path, default=ROOT / "build/fuzz", help="(build/fuzz)")
    args = parser.parse_args()
    names, base = list(dict.fromkeys(args.targets or TARGETS)), args.folder.resolve()
    if unknown := set(names) - set(TARGETS):
        parser.error(f"no target is named {min(unknown)!r}; choose from {', '.join(TARGETS)}")
    if args.seconds < 1:
        parser.error("--seconds must be at least 1")
    if set(names) & set(C_TARGETS):
        if not shutil.which("clang"):
            parser.error(
                "the C targets need clang and its runtime: apt install clang libclang-rt-dev"
            )
        build(base)

    def run(name):
        passed, line = fuzz(name, base, f"-max_total_time={args.seconds}")
        print(line, flush=True)
        return passed

    with ThreadPoolExecutor(len(names)) as pool:
        return 0 if all(list(pool.map(run, names))) else 1


if __name__ == "__main__":
    sys.exit(main())
