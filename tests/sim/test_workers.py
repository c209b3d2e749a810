"""Runs in other processes give the serial result, and none is lost to an interruption."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest
from command import command
from rig import wait_for

import mpathd
from mpathd.controllers.interface import Controller

PATIENCE = 600  # seconds; the suite runs at the lowest priority
MAIN = f"""
import mpathd.cli.main, mpathd.sim.workers
mpathd.sim.workers._CONNECT_TIME = {PATIENCE}
mpathd.cli.main.main()
"""
MPATHD = sys.executable, "-c", MAIN
SIM = "sim", "s.toml", "--controller", "half.py", "--repeat", "4"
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
HANG = "(FOLDER / 'hung').touch(); time.sleep(1e6)"


@pytest.fixture(autouse=True)
def serial(tmp_path, monkeypatch):
    """The result of SIM, whose files are in the current folder."""
    monkeypatch.chdir(tmp_path)
    # Plots take a second, and have their own tests.
    monkeypatch.setattr("mpathd.report.render.render", lambda results: {"report.html": ""})
    Path("s.toml").write_text(SCENARIO)
    Path("t.csv").write_text("0,10\n0.3,30\n")
    Path("half.py").write_text(f"{LAW}\nFOLDER = Path({str(tmp_path)!r})\n")
    result = mpathd.simulate("s.toml", "half.py", repeat=4)
    Path("starts").unlink()
    return result


@pytest.fixture
def start():
    def start(*words, stderr=subprocess.PIPE, **options):
        process = stack.enter_context(subprocess.Popen(words, stderr=stderr, text=True, **options))
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        yield start


def starts():
    return len(Path("starts").read_text())


def written():
    return json.loads(Path("out/result.json").read_text())


def wait_until_hung(process, finished):
    def hung():
        assert process.poll() is None, process.stderr.read()
        return Path("hung").exists() and len(list(Path("out").glob("finished/*.json"))) == finished

    wait_for(hung, f"{finished} runs", PATIENCE)


def test_the_command_writes_a_result_and_keeps_it():
    first, second = (command("sim", "s.toml", "--overhead", "--out", "out") for _ in range(2))
    assert (first.returncode, second.returncode) == (0, 2)
    assert "s: pool (sim, Mbit/s)" in first.stdout and "--force" in second.stderr
    assert written()["runs"][0]["efficiency"] == 1420 / 1480


def test_a_pool_survives_a_killed_worker(serial):
    Path("trap").write_text(DIE)
    assert mpathd.simulate("s.toml", "half.py", repeat=4, jobs=2) == serial
    assert Path("sprung").exists()


def test_ctrl_c_reaches_no_worker_and_the_sweep_resumes(serial, start):
    Path("trap").write_text(f"signal.raise_signal(signal.SIGINT); {HANG}")
    first = start(*MPATHD, *SIM, "--out", "out", "--jobs", "2", process_group=0)
    wait_until_hung(first, 3)
    os.killpg(first.pid, signal.SIGINT)
    said = first.communicate(timeout=PATIENCE)[1]
    assert first.returncode == 130
    assert said.startswith("s: 4 runs\n") and "Traceback" not in said
    assert "3 finished run(s) are kept" in said

    refused = command(*SIM, "--out", "out")
    assert refused.returncode == 2 and "keep them with --resume" in refused.stderr
    assert command(*SIM, "--out", "out", "--resume").returncode == 0
    assert (written(), starts()) == (serial, 5)
    assert not Path("out/finished").exists()


@pytest.mark.parametrize(
    ("file", "runs"), [("finished/", 2), ("result.json", 1), ("report.html", 2)]
)
def test_ctrl_c_while_a_file_is_written_loses_no_run(serial, monkeypatch, file, runs):
    def interrupted(draft, target):
        if file in str(target):
            monkeypatch.setattr(Path, "replace", replace)
            signal.raise_signal(signal.SIGINT)
        return replace(draft, target)

    replace, words = Path.replace, (*SIM[:-1], runs, "--out", "out")
    monkeypatch.setattr(Path, "replace", interrupted)
    first = command(*words)
    assert first.returncode == 130 and "go on with --resume" in first.stderr, first.stderr
    assert file == "finished/" or "half" in first.stdout

    assert command(*words, "--resume").returncode == 0
    assert [x["phases"] for x in written()["runs"]] == [x["phases"] for x in serial["runs"][:runs]]
    assert starts() == runs
    assert Path("out/report.html").exists() and not Path("out/finished").exists()


def test_resume_replaces_no_result_of_other_runs(serial):
    mpathd.simulate("s.toml", "shortest", checkpoints="out")
    Path("out/result.json").write_text(json.dumps(serial))
    done = command("sim", "s.toml", "--controller", "shortest", "--out", "out", "--resume")
    assert done.returncode == 2 and "result.json exists" in done.stderr


@pytest.mark.parametrize("temporary", ["spare", "disk"])
def test_a_full_disk_loses_no_run(serial, tmp_path, temporary):
    for name in "disk", "spare":
        Path(name).mkdir()
    script = 'mount -t tmpfs -o size=4k tmpfs disk && exec "$@" --json --out disk/out'
    done = subprocess.run(
        ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", *MPATHD, *SIM],
        env=os.environ | {"TMPDIR": str(tmp_path / temporary)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("cannot keep finished runs") == 1, done.stderr
    assert json.loads(done.stdout) == serial
    if temporary == "spare":
        [kept] = (tmp_path / "spare").iterdir()
        assert f"go on with --out {kept} --resume" in done.stderr
        again = command(*SIM, "--json", "--out", kept, "--resume")
        assert (json.loads(again.stdout), starts()) == (serial, 4)


def test_a_cluster_loses_a_worker_and_then_its_scheduler(serial, start, monkeypatch, tmp_path):
    monkeypatch.setattr("mpathd.sim.workers._CONNECT_TIME", PATIENCE)
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", f"{PATIENCE}s")
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(tmp_path))
    dask = partial(start, sys.executable, "-m", stderr=subprocess.DEVNULL)
    common = "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--scheduler-file=f"
    scheduler, file = dask("distributed.cli.dask_scheduler", "--port=0", *common), Path("f")
    for _ in range(2):
        dask("distributed.cli.dask_worker", "--no-nanny", "--nthreads=1", *common)
    wait_for(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler", PATIENCE)
    address = json.loads(file.read_text())["address"]

    class Local(Controller):
        def update(self, flow):
            return [1e6] * len(flow.paths)

    # Workers need no files: the trace goes once it is read, and the law takes away its own.
    scenario = mpathd.load_scenario("s.toml")
    files = {path: path.read_text() for path in (Path("t.csv"), Path("half.py"))}
    Path("t.csv").unlink()
    Path("trap").write_text(f"(FOLDER / 'half.py').unlink(); {DIE}")
    assert mpathd.simulate(scenario, "half.py", repeat=4, scheduler=address) == serial
    assert Path("sprung").exists()
    assert mpathd.simulate(scenario, Local, scheduler=address) == mpathd.simulate(scenario, Local)

    for path, text in (files | {Path("starts"): "", Path("trap"): HANG}).items():
        path.write_text(text)
    client = start(*MPATHD, *SIM, "--out", "out", "--scheduler", address)
    wait_until_hung(client, 2)
    scheduler.kill()
    said = client.communicate(timeout=PATIENCE)[1]
    assert client.returncode == 1 and "Traceback" not in said and "ERROR" not in said
    assert "2 finished run(s) are kept" in said
    assert said.endswith(f"mpathd: the scheduler at {address} has gone\n")


def test_a_kept_run_is_not_used_after_an_edit():
    def starts_after_a_run():
        mpathd.simulate("s.toml", "half.py", checkpoints="kept")
        return starts()

    assert [starts_after_a_run(), starts_after_a_run()] == [1, 1]
    Path("t.csv").write_text("0,10\n0.3,31\n")
    assert starts_after_a_run() == 2
    Path("half.py").write_text(Path("half.py").read_text() + "# edited\n")
    assert starts_after_a_run() == 3


@pytest.mark.parametrize("form", ["127.0.0.1:port", "tls://127.0.0.1:{}"])
def test_a_bad_scheduler_address_is_named_without_a_traceback(form):
    with socket.create_server(("127.0.0.1", 0)) as ours:
        address = form.format(ours.getsockname()[1])
        words = *MPATHD, *SIM, "--scheduler", address
        done = subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "is not a scheduler's address" in done.stderr and address in done.stderr
