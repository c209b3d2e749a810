"""The prompt of `mpathd lab shell`."""

import glob
import io
import os
import re
import shlex
import signal
import sys
import termios
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from mpathd.cli.cells import mbit, ms, state_text
from mpathd.cli.experiment import split_controllers
from mpathd.cli.output import console, table
from mpathd.cli.plain import complain, say
from mpathd.config.errors import UserError, printable, shown, suggest
from mpathd.config.files import validate
from mpathd.config.link import LinkDefaults
from mpathd.config.scenario import load_scenario
from mpathd.config.units import parse_rate
from mpathd.controllers.registry import short_name
from mpathd.experiment.nodefiles import link_name
from mpathd.experiment.trials import admit, expand
from mpathd.lab.network import Network
from mpathd.lab.shell import Commands, host_names
from mpathd.lab.supervisor import run_supervised

_WORDS = ("link", "links", "nodes", "help", "exit", "quit")
_FIRST_WORD = re.compile(r"""((?:"[^"]*"|'[^']*'|\\.|[^\s"'\\])+)(?:\s+(.*))?""", re.DOTALL)
_QUERIES = ("top", "status", "links", "flows", "paths", "routes", "set")
_HELP = """\
NODE COMMAND      Run a line of shell on a node. Ctrl-C stops it.
NODE COMMAND &    Leave it running until the lab ends.
link A B down     Take the link between two nodes down; `up` brings it back.
link A B RATE     Set its capacity, as in 5Mbit.
link A B N ...    Change only the Nth of several links between them.
nodes             List the nodes, with their host names and addresses.
links             List the links, with their state and load.
exit              Take the network down and leave. So does Ctrl-D.

For example:
  {a} ping -c 3 {b}
  {b} iperf3 -s -D
  {a} iperf3 -c {b} -t 60 > /dev/null &
  {a} mpathd top
  {a} tcpdump -i mpath0
  {a} bash"""


def open_shell(scenario: str, controller: str | None) -> int:
    """Build the network, obey standard input, and return the exit status."""
    trials = expand(load_scenario(scenario), split_controllers(controller), None, scenario)
    if len(trials) != 1:
        raise UserError("--controller: a shell runs one controller")
    admit(trials)  # refuses what `lab run` would
    network = Network(trials[0].scenario, trials[0].controller)
    interactive = os.isatty(0)
    modes = termios.tcgetattr(0) if interactive else None
    try:
        return run_supervised(
            partial(_session, network, interactive), network.directory, not interactive
        )
    finally:
        if modes is not None:
            with suppress(OSError, termios.error):
                if os.tcgetpgrp(0) == os.getpgrp():
                    termios.tcsetattr(0, termios.TCSADRAIN, modes)


def _session(network: Network, interactive: bool) -> int:
    try:
        if interactive:
            signal.signal(signal.SIGQUIT, lambda *_: None)
            law = short_name(network.controller)
            say(f"Starting {len(network.scenario.nodes)} nodes under {law}...")
        with network:
            shell = Shell(network, interactive)
            return shell.interact() if interactive else shell.follow_script()
    except UserError as error:
        complain(str(error))
        return error.exit_code
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            with suppress(OSError):
                complain(f"the lab failed: {error}")
        return 1


class Shell:
    def __init__(self, network: Network, interactive: bool) -> None:
        self._network = network
        self._hosts = host_names(network.scenario.nodes, _WORDS)
        self._nodes = {host: node for node, host in self._hosts.items()}
        self._nodes |= {node: node for node in self._hosts}
        self._commands = Commands(network, self._hosts, interactive)
        self._exit_status: int | None = None
        try:
            self._commands.publish_names()
        except OSError as error:
            complain(
                f"cannot mount the lab's /etc/hosts: {error.strerror}. "
                "In commands, use the addresses that `nodes` lists."
            )

    def interact(self) -> int:
        import readline

        matches: list[str] = []

        def complete(word: str, index: int) -> str | None:
            if index == 0:
                before = readline.get_line_buffer()[: readline.get_begidx()].split()
                found = sorted({x for x in self._choices(before, word) if x.startswith(word)})
                matches[:] = [x if x.endswith("/") else f"{x} " for x in found]
            return matches[index] if index < len(matches) else None

        readline.set_completer(complete)
        readline.set_completer_delims(" \t")
        readline.parse_and_bind("tab: complete")
        say("Ready. `help` lists the commands, Tab completes, and `exit` ends the lab.")
        while self._exit_status is None:
            try:
                if self._execute(input("mpathd> ")) == 128 + signal.SIGINT:
                    say("")
            except EOFError:
                say("")
                return 0
            except KeyboardInterrupt:
                say("")
            except UnicodeError:
                complain("that line is not in the terminal's encoding")
            except UserError as error:
                complain(str(error))
        return self._exit_status

    def follow_script(self) -> int:
        """Stop at the first line that fails, with its status."""
        for number, line in enumerate(_script_lines(), 1):
            try:
                status = self._execute(line)
            except UserError as error:
                raise type(error)(f"line {number}: {error}") from None
            if status:
                complain(f"line {number}: {shown(line.strip())} ended with status {status}")
                return status
            if self._exit_status is not None:
                break
        self._network.check_daemons()
        return self._exit_status or 0

    def _execute(self, line: str) -> int:
        line = line.strip()
        if not line or line.startswith("#"):
            return 0
        if "\0" in line:
            raise UserError("the line holds a NUL character")
        if (match := _FIRST_WORD.fullmatch(line)) is None:
            raise UserError(f"{shown(line)} has a quote that is not closed")
        word, rest = _split(match[1], comments=False)[0], match[2] or ""
        if word not in _WORDS:
            if word not in self._nodes:
                hint = suggest(word, [*_WORDS, *self._hosts.values()])
                raise UserError(f"{shown(word)} is not a node or a command{hint}")
            if not rest:
                raise UserError(f"give the node a command, as in `{match[1]} mpathd flows`")
            sys.stdout.flush()
            return self._commands.run(self._nodes[word], rest)
        match [word, *_split(rest)]:
            case ["link", *arguments]:
                self._change_link(arguments)
            case ["links"]:
                self._list_links()
            case ["nodes"]:
                address = self._network.layout.address
                rows = [(node, host, address(node)) for node, host in self._hosts.items()]
                console.print(table(("Node", "Host name", "Address"), rows))
            case ["help", *_]:
                scenario = self._network.scenario
                pairs = ((flow.source, flow.to) for flow in scenario.flows)
                a, b = next(pairs, scenario.links[0].ends)
                say(_HELP.format(a=self._hosts[a], b=self._hosts[b]))
            case ["exit" | "quit"]:
                self._exit_status = 0
            case ["exit" | "quit", code] if re.fullmatch("[0-9]{1,3}", code) and int(code) < 256:
                self._exit_status = int(code)
            case _:
                raise UserError(f"`{word}` does not take {shown(rest)}")
        return 0

    def _change_link(self, words: list[str]) -> None:
        if len(words) < 3:
            raise UserError("write `link A B down`, `link A B up` or `link A B 5Mbit`")
        for word in words[:2]:
            if word not in self._nodes:
                raise UserError(f"unknown node {shown(word)}{suggest(word, self._hosts.values())}")
        a, b, change = self._nodes[words[0]], self._nodes[words[1]], words[2:]
        links = self._network.scenario.links
        numbers = [n for n, link in enumerate(links) if set(link.ends) == {a, b}]
        if not numbers:
            raise UserError(f"there is no link between {shown(a)} and {shown(b)}")
        # In "5 Mbit" the number is the rate's.
        if re.fullmatch(r"[0-9]{1,9} (up|down|[0-9.].*)", " ".join(change)):
            index = int(change.pop(0))
            if not 1 <= index <= len(numbers):
                raise UserError(f"these nodes have {len(numbers)} link(s), counted from 1")
            numbers = [numbers[index - 1]]
        what = " ".join(change)
        if what[:1].isalpha() and what not in ("up", "down"):
            raise UserError(f"{shown(what)} is not `down`, `up` or a rate such as 5Mbit")
        for number in numbers:
            if what in ("up", "down"):
                self._network.set_link(number, what == "up")
            else:
                self._network.set_capacity(number, _capacity(what))

    def _list_links(self) -> None:
        seen = {
            (node, link["name"]): link
            for node in self._hosts
            for link in self._network.call(node, "links")["links"]
        }
        rows = []
        for number, link in enumerate(self._network.scenario.links):
            there, back = (seen[node, link_name(number)] for node in link.ends)
            state = min(there["state"], back["state"], key=("down", "degraded", "up").index)
            rows.append(
                (link_name(number), *link.ends, state_text(state), mbit(there["capacity_bps"]))
                + (mbit(there["load_bps"]), mbit(back["load_bps"]), ms(there["rtt_s"]))
            )
        rates = (">Limit\nMbit/s", ">A to B\nMbit/s", ">B to A\nMbit/s")
        console.print(table(("Link", "A", "B", "State", *rates, ">RTT\nms"), rows))

    def _choices(self, before: list[str], word: str) -> list[str]:
        hosts = list(self._hosts.values())
        match before:
            case []:
                return [*_WORDS, *hosts]
            case ["link"]:
                return hosts
            case ["link", a] if a in self._nodes:
                outgoing = self._network.layout.directions[self._nodes[a]]
                return [self._hosts[direction.target] for direction in outgoing]
            case ["link", _, _, *_]:
                return ["down", "up"]
            case [first, *_] if first in _WORDS:
                return []
            case [_] if "/" not in word:
                folders = map(Path, os.get_exec_path())
                pattern = glob.escape(word) + "*"
                return ["mpathd", *(x.name for folder in folders for x in folder.glob(pattern))]
            case [_, "mpathd"]:
                return list(_QUERIES)
        if any(host.startswith(word) for host in hosts):
            return hosts
        files = glob.glob(glob.escape(word) + "*")
        return [x + "/" * os.path.isdir(x) for x in files if printable(x) == x]


def _split(text: str, comments: bool = True) -> list[str]:
    try:
        return shlex.split(text, comments)
    except ValueError:
        raise UserError(f"{shown(text)} has a quote that is not closed") from None


def _capacity(text: str) -> float:
    parse_rate(text)  # its message is the plainer one
    return validate(LinkDefaults, {"capacity": text}, "link").capacity


def _script_lines() -> Iterator[str]:
    """Line by line as they come, so that another program can drive the lab."""
    if sys.stdin is None:
        return
    source = open(0, "rb", closefd=False)  # noqa: SIM115
    wide = source.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")
    errors = "replace" if wide else "surrogateescape"
    yield from io.TextIOWrapper(source, "utf-16" if wide else "utf-8-sig", errors)
