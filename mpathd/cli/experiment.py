"""What `mpathd lab run` and `mpathd sim` share: their options, output and exit status."""

import os
import shlex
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
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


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
def _keeping(
    out: Path | None, runs: int, force: bool, resume: bool
) -> Iterator["Checkpoints | None"]:
    """Where finished runs wait for the others. If those fail, says how to go on from there."""
    from mpathd.cli.results import note
    from mpathd.report.checkpoints import Checkpoints

    if out is None and runs == 1:
        yield None
        return
    store = Checkpoints(out or Path(tempfile.mkdtemp(prefix="mpathd-runs-")))
    if not resume and force:
        store.clear()
    try:
        yield store if runs > 1 or resume else None
    except BaseException:
        if count := len(store.files()):
            flags = shlex.join(["--out", str(store.directory)] * (out is None) + ["--resume"])
            note(f"{count} finished run(s) are kept in {store.folder}; go on with {flags}")
        raise
    else:
        if out is None:
            store.clear()
    finally:
        if out is None:
            with suppress(OSError):
                store.directory.rmdir()


def _check_out(out: Path | None, force: bool, resume: bool) -> None:
    from mpathd.report import output
    from mpathd.report.checkpoints import Checkpoints

    if out is None:
        if resume:
            raise UserError("--resume needs the --out of the interrupted command")
        return
    output.check_output(out, force)
    if (count := len(Checkpoints(out).files())) and not (force or resume):
        raise UserError(
            f"{out} holds {count} finished run(s) of an interrupted command; "
            "keep them with --resume, or drop them with --force"
        )


def conduct(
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
    from mpathd.cli import results
    from mpathd.cli.progress import Meter
    from mpathd.config.scenario import load_scenario
    from mpathd.experiment.batch import Batch
    from mpathd.experiment.trials import check_repeat, check_size, expand, parse_sweep
    from mpathd.report import output
    from mpathd.report.checkpoints import Checkpoints

    loaded = load_scenario(scenario)
    names, sweep = split_controllers(controller), parse_sweep(sweeps or [])
    with redirect_stdout(sys.stderr):  # what a user's law prints must stay out of the JSON
        trials = expand(loaded, names, sweep, scenario)
        check_repeat(len(trials), repeat)
        _check_out(out, force, resume)
        for trial in trials:
            check_size(trial.scenario)
            if not trial.optional:
                runner.check(trial)
        runs = len(trials) * repeat
        with (
            _keeping(out, runs, force, resume) as store,
            Meter(loaded.name, runs) as progress,
        ):
            batch = Batch(loaded, names, sweep, repeat, live=runner.live)
            progress.expect(batch.jobs)
            result = runner.run(batch, progress, store)

    # Neither a full disk nor a closed pipe should cost the other copy of the result.
    try:
        if out is not None:
            results.note(f"Wrote {output.write_result(out, result, force)}")
            Checkpoints(out).clear()
    finally:
        if as_json:
            sys.stdout.write(output.to_json(result))
        else:
            results.show(result)
        results.show_warnings(result)
    if any(each["failures"] for each in result["runs"]):
        raise typer.Exit(1)
