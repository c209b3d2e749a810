"""The steps that the Ansible playbooks run on a host, as `python -m mpathd.lab.agent STEP`."""

import signal
import sys
from pathlib import Path

import typer

from mpathd.config.errors import UserError, printable
from mpathd.config.node import load_node
from mpathd.config.scenario import load_scenario

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def ready(node_file: Path, patience: float = 60) -> None:
    """Wait until all of a node's links are up."""
    from mpathd.lab.agent.play import wait_for_links

    wait_for_links(load_node(node_file), patience)


@app.command()
def play(scenario: Path, node_file: Path, record: Path, patience: float = 120) -> None:
    """Wait for the other nodes, play this one's traffic and events, and write its record."""
    from mpathd.lab.agent.play import play_node

    for number in signal.SIGTERM, signal.SIGHUP:  # so that the links are restored
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    play_node(load_scenario(scenario), load_node(node_file), record, patience)


@app.command()
def merge(scenario: Path, result: Path, records: list[Path]) -> None:
    """Make a result from the records of all nodes."""
    from mpathd.lab.agent.merge import merge_records
    from mpathd.report.output import to_json

    text = to_json(merge_records(load_scenario(scenario), records))
    with result.open("x", encoding="utf-8") as file:
        file.write(text)


def main() -> None:
    try:
        app(prog_name="python -m mpathd.lab.agent")
    except (UserError, OSError) as error:
        print(f"mpathd: {printable(str(error))}", file=sys.stderr)
        sys.exit(error.exit_code if isinstance(error, UserError) else 1)


if __name__ == "__main__":
    main()
