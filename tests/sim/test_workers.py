"""Runs in other processes give the serial result, and none is lost to an interruption."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest
from distributed import LocalCluster
from rig import wait_for

import mpathd
from mpathd.controllers.interface import Controller

MPATHD = Path(sys.executable).with_name("mpathd")
SCENARIO = """
name = "s"
duration = "1s"
link = [{ends = ["a", "b"], loss = 0.01}, {ends = ["a", "b"], underlay = {trace = "t.csv"}}]
flow = [{name = "y", from = "a", to = "b"}]
workload = [{name = "w", arrivals = 10, size = "50kB", distribution = "exponential"}]
"""
# Each run starts one instance for `y`. While the file `trap` exists, the third runs its code.
LAW = """
import os, signal, time
from pathlib import Path
from mpathd.controllers.interface import Controller

class Half(Controller):
    counted = False

    def update(self, flow):
        if flow.name == "y" and not self.counted:
            self.counted = True
            with open(FOLDER / "starts", "a") as starts:
                starts.write("x")
            if (FOLDER / "starts").stat().st_size >= 3:
                try:
                    (FOLDER / "trap").rename(FOLDER / "sprung")
                    exec((FOLDER / "sprung").read_text())
                except FileNotFoundError:
                    pass
        return [path.capacity / 2 for path in flow.paths]
"""
DIE = "os.kill(os.getpid(), signal.SIGKILL)"
# The command, with Ctrl-C just before the first file whose path holds argument 1 is put in place.
CTRL_C = """
import signal, sys
from mpathd.cli.main import main

parts = [sys.argv.pop(1)]

def watch(event, arguments):
    if event == "os.rename" and parts and parts[0] in str(arguments[1]):
        parts.clear()
        signal.raise_signal(signal.SIGINT)

sys.addaudithook(watch)
main()
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    (tmp_path / "t.csv").write_text("0,10\n0.3,30\n")
    (tmp_path / "half.py").write_text(f"{LAW}\nFOLDER = Path({str(tmp_path)!r})\n")
    serial = mpathd.simulate(tmp_path / "s.toml", tmp_path / "half.py", repeat=4)
    (tmp_path / "starts").unlink()
    return tmp_path, serial


def test_a_pool_survives_a_killed_worker(study):
    folder, serial = study
    (folder / "trap").write_text(DIE)
    assert mpathd.simulate(folder / "s.toml", folder / "half.py", repeat=4, jobs=2) == serial
    assert (folder / "sprung").exists()


def test_ctrl_c_does_not_reach_a_worker(study):
    folder, serial = study
    (folder / "trap").write_text("os.kill(os.getpid(), signal.SIGINT); time.sleep(0.01)")
    command = [MPATHD, "sim", "s.toml", "--controller", "half.py", "--repeat", "4", "--jobs", "2"]
    subprocess.run([*command, "--out", "out"], cwd=folder, capture_output=True, check=True)
    assert json.loads((folder / "out/result.json").read_text()) == serial
    assert (folder / "sprung").exists()


def test_a_cluster_survives_a_killed_worker_and_needs_no_files(study):
    folder, serial = study
    # The law's code runs only once it is read, and it takes away its own file.
    (folder / "trap").write_text(f"(FOLDER / 'half.py').unlink(); {DIE}")
    scenario = mpathd.load_scenario(folder / "s.toml")
    (folder / "t.csv").unlink()

    class Local(Controller):
        def update(self, flow):
            return [1e6] * len(flow.paths)

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, local_directory=folder, **options) as cluster:
        address = cluster.scheduler_address
        assert mpathd.simulate(scenario, folder / "half.py", repeat=4, scheduler=address) == serial
        assert mpathd.simulate(scenario, Local, scheduler=address) == mpathd.simulate(
            scenario, Local
        )
    assert (folder / "sprung").exists()


def test_an_interrupted_sweep_keeps_its_runs_and_resumes(study):
    folder, serial = study
    (folder / "trap").write_text("time.sleep(600)")
    command = [
        MPATHD,
        "sim",
        folder / "s.toml",
        "--controller",
        folder / "half.py",
        "--repeat",
        "4",
    ]
    command += ["--out", folder / "out"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "--jobs", "2"], process_group=0, **pipes) as first:
        try:
            wait_for(lambda: len(list(folder.glob("out/finished/*.json"))) == 3, "three runs", 120)
        finally:
            os.killpg(first.pid, signal.SIGINT)
        said = first.communicate(timeout=60)[1]
    assert first.returncode == 130
    assert said.startswith("s: 4 runs\n") and "Traceback" not in said
    assert "3 finished run(s) are kept" in said

    refused = subprocess.run(command, **pipes)
    assert refused.returncode == 2 and "keep them with --resume" in refused.stderr
    assert subprocess.run([*command, "--resume"], **pipes).returncode == 0
    assert json.loads((folder / "out/result.json").read_text()) == serial
    assert (folder / "starts").read_text() == "x" * 5
    assert not (folder / "out/finished").exists()


@pytest.mark.parametrize(
    ("file", "runs"), [("finished/", 2), ("result.json", 1), ("report.html", 2)]
)
def test_ctrl_c_while_a_file_is_written_loses_no_run(study, file, runs):
    folder, serial = study
    words = ["sim", "s.toml", "--controller", "half.py", "--repeat", str(runs), "--out", "out"]
    pipes = {"cwd": folder, "capture_output": True, "text": True}
    first = subprocess.run([sys.executable, "-c", CTRL_C, file, *words], **pipes)
    assert first.returncode == 130 and "go on with --resume" in first.stderr, first.stderr
    assert file == "finished/" or "half" in first.stdout

    again = subprocess.run([MPATHD, *words, "--resume"], **pipes)
    assert again.returncode == 0, again.stderr
    made = json.loads((folder / "out/result.json").read_text())["runs"]
    assert [run["phases"] for run in made] == [run["phases"] for run in serial["runs"][:runs]]
    assert (folder / "starts").read_text() == "x" * runs
    assert (folder / "out/report.html").exists() and not (folder / "out/finished").exists()


def test_resume_replaces_no_result_of_other_runs(study):
    folder, serial = study
    mpathd.simulate(folder / "s.toml", "shortest", checkpoints=folder / "out")
    (folder / "out/result.json").write_text(json.dumps(serial))
    command = [MPATHD, "sim", "s.toml", "--controller", "shortest", "--out", "out", "--resume"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 2 and "result.json exists" in done.stderr


@pytest.mark.parametrize("temporary", ["spare", "disk"])
def test_a_full_disk_loses_no_run(study, temporary):
    folder, serial = study
    for name in "disk", "spare":
        (folder / name).mkdir()
    words = [MPATHD, "sim", "s.toml", "--controller", "half.py", "--repeat", "4", "--json"]
    script = 'mount -t tmpfs -o size=4k tmpfs disk && exec "$@" --out disk/out'
    done = subprocess.run(
        ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", *words],
        env=os.environ | {"TMPDIR": str(folder / temporary)},
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("cannot keep finished runs") == 1, done.stderr
    assert json.loads(done.stdout) == serial
    if temporary == "spare":
        [kept] = (folder / "spare").iterdir()
        assert f"go on with --out {kept} --resume" in done.stderr
        again = subprocess.run([*words, "--out", kept, "--resume"], cwd=folder, capture_output=True)
        assert json.loads(again.stdout) == serial and (folder / "starts").read_text() == "x" * 4


def test_the_loss_of_the_scheduler_is_named_without_a_traceback(study):
    folder, _ = study
    (folder / "trap").write_text("time.sleep(600)")

    def start(stack, *words, **options):
        process = stack.enter_context(subprocess.Popen(words, cwd=folder, text=True, **options))
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        dask = partial(start, stack, sys.executable, "-m", stderr=subprocess.DEVNULL)
        common = (
            "--host",
            "127.0.0.1",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            "f",
        )
        scheduler = dask("distributed.cli.dask_scheduler", "--port", "0", *common)
        dask("distributed.cli.dask_worker", "--no-nanny", "--nthreads", "1", *common)
        file = folder / "f"
        wait_for(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler", 120)
        words = "sim", "s.toml", "--controller", "half.py", "--repeat", "4", "--out", "out"
        address = json.loads(file.read_text())["address"]
        client = start(stack, MPATHD, *words, "--scheduler", address, stderr=subprocess.PIPE)
        wait_for(lambda: len(list(folder.glob("out/finished/*.json"))) == 2, "two runs", 120)
        scheduler.kill()
        said = client.communicate(timeout=120)[1]
    assert client.returncode == 1 and "Traceback" not in said and "ERROR" not in said
    assert "2 finished run(s) are kept" in said
    assert said.endswith(f"mpathd: the scheduler at {address} has gone\n")


def test_a_kept_run_is_not_used_after_an_edit(study):
    folder, _ = study

    def starts_after_a_run():
        mpathd.simulate(folder / "s.toml", folder / "half.py", checkpoints=folder / "kept")
        return len((folder / "starts").read_text())

    assert [starts_after_a_run(), starts_after_a_run()] == [1, 1]
    (folder / "t.csv").write_text("0,10\n0.3,31\n")
    assert starts_after_a_run() == 2
    (folder / "half.py").write_text((folder / "half.py").read_text() + "# edited\n")
    assert starts_after_a_run() == 3


@pytest.mark.parametrize("address", ["127.0.0.1:port", "tls://127.0.0.1:1"])
def test_a_bad_scheduler_address_is_named_without_a_traceback(address):
    command = [MPATHD, "sim", "abilene", "--scheduler", address]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert "is not a scheduler's address" in done.stderr and address in done.stderr
    assert "Traceback" not in done.stderr
