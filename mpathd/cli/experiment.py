"""What `mpathd lab run` and `mpathd sim` share: their options, output and exit status."""

import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from mpathd.cli.scenarios import complete_controller, complete_scenario
from mpathd.config.errors import UserError

if TYPE_CHECKING:
    from mpathd.experiment.batch import Batch, Progress, Store
    from mpathd.experiment.trials import Trial
    from mpathd.report.checkpoints import Checkpoints

ScenarioName = Annotated[
    str,
    typer.Argument(
        help="A scenario file, or a shipped scenario's name.", autocompletion=complete_scenario
    ),
]
Controllers = Annotated[
    str | None,
    typer.Option(
        metavar="A,B",
        autocompletion=complete_controller,
        help="Controllers to run in turn: names, .py files, or all; in the lab also the kernel's "
        "mptcp and plain. By default the scenario's.",
    ),
]
Sweeps = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=A,B",
        help="Run once with each value of a law's parameter (trump.w) or a key of the scenario "
        "(defaults.delay, flow.y1.rate); may be repeated.",
    ),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the result and its report.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an existing result.")]
Repeat = Annotated[
    int, typer.Option(metavar="N", min=1, help="Run with N seeds, for confidence intervals.")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Keep the finished runs of an interrupted --out.")
]


def split_controllers(controllers: str | None) -> list[str]:
    if controllers is None:
        return []
    if controllers.endswith(".py") and os.path.isfile(controllers):
        return [controllers]  # a folder's name may hold a comma
    return [name.strip() for name in controllers.split(",")]


class Runner(NamedTuple):
    """The simulator or the lab."""

    live: bool
    check: Callable[["Trial"], None]  # refuses what it could not finish
    run: Callable[["Batch", "Progress", "Store | None"], dict[str, Any]]


@contextmanager
def _keeping(out: Path | None, runs: int) -> Iterator["Checkpoints | None"]:
    """Where finished runs wait for the result. If that fails, says how to go on from there."""
    from mpathd.cli.output import note
    from mpathd.report.checkpoints import Checkpoints

    if out is None and runs == 1:
        yield None
        return
    store = Checkpoints(out or _temporary(), lambda text: note(f"warning: {text}", "yellow"))
    try:
        yield store
    except BaseException:
        safe = _rescued(store) if store.save() and out else store
        if count := len(safe.files()):
            flags = shlex.join(["--out", str(safe.directory)] * (safe.directory != out))
            advice = f"go on with {flags} --resume" if flags else "go on with --resume"
            note(f"{count} finished run(s) are kept in {safe.folder}; {advice}")
        raise
    else:
        store.clear()
    finally:
        if out is None:
            with suppress(OSError):
                store.directory.rmdir()


def _temporary() -> Path:
    return Path(tempfile.mkdtemp(prefix="mpathd-runs-"))


def _rescued(store: "Checkpoints") -> "Checkpoints":
    """A copy of the runs in a temporary folder, or `store` if that disk is full too."""
    from mpathd.report.checkpoints import Checkpoints

    with suppress(OSError):
        spare = Checkpoints(_temporary())
        spare.unsaved = store.kept()
        if not spare.save():
            return spare
        shutil.rmtree(spare.directory)
    return store


def _check_out(out: Path | None, force: bool, resume: bool) -> bool:
    """Returns whether the result and report in `out` may be replaced."""
    from mpathd.report import output
    from mpathd.report.checkpoints import Checkpoints

    if out is None:
        if resume:
            raise UserError("--resume needs the --out of the interrupted command")
        return force
    store = Checkpoints(out)
    replace = force or store.made_result()
    output.check_output(out, replace)
    if (count := len(store.files())) and not (force or resume):
        raise UserError(
            f"{out} holds {count} finished run(s) of an interrupted command; "
            "keep them with --resume, or drop them with --force"
        )
    return replace


def _show(result: dict[str, Any], as_json: bool) -> None:
    from mpathd.cli import results
    from mpathd.report.output import to_json

    if as_json:
        sys.stdout.write(to_json(result))
    else:
        results.show(result)
    results.show_warnings(result)


def run_scenario(
    runner: Runner,
    scenario: str,
    controller: str | None,
    out: Path | None,
    force: bool,
    as_json: bool,
    sweeps: list[str] | None,
    repeat: int,
    resume: bool,
) -> None:
    from mpathd.cli.output import note
    from mpathd.cli.progress import Meter
    from mpathd.config.scenario import load_scenario
    from mpathd.experiment.batch import Batch
    from mpathd.experiment.trials import check_repeat, check_size, expand, parse_sweep
    from mpathd.report import output

    loaded = load_scenario(scenario)
    names, sweep = split_controllers(controller), parse_sweep(sweeps or [])
    with redirect_stdout(sys.stderr):  # what a user's law prints must stay out of the JSON
        trials = expand(loaded, names, sweep, scenario)
        check_repeat(len(trials), repeat)
        replace = _check_out(out, force, resume)
        for trial in trials:
            check_size(trial.scenario)
            if not trial.optional:
                runner.check(trial)

    runs, result, store = len(trials) * repeat, None, None
    try:
        with _keeping(out, runs) as store:
            if store and force and not resume:
                store.clear()
            with redirect_stdout(sys.stderr), Meter(loaded.name, runs) as progress:
                batch = Batch(loaded, names, sweep, repeat, live=runner.live)
                progress.expect(batch.jobs)
                result = runner.run(batch, progress, store)
            if out is not None:
                note(f"Wrote {output.write_result(out, result, replace)}")
    finally:
        # Neither a full disk nor a closed pipe should cost the other copy of the result.
        for each in [result] if result else store.unsaved.values() if store else ():
            _show(each, as_json)
    if any(each["failures"] for each in result["runs"]):
        raise typer.Exit(1)
