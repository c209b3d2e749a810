"""The blocks of docs/guides/overlay.md, and how a reader applies them to a `Machine`."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

from rig import MPATHD

PAGE = Path(__file__).resolve().parents[2] / "docs/guides/overlay.md"


class Block(NamedTuple):
    language: str
    place: str  # from its first line
    text: str


def sections():
    """Each heading's blocks, in order."""
    parts = re.split(r"^## (.*)\n", PAGE.read_text(), flags=re.M)[1:]
    found = {}
    for heading, text in zip(parts[::2], parts[1::2], strict=True):
        blocks = re.findall(r"^```(\w+)\n# (.*?)\n(.*?)^```$", text, re.M | re.S)
        assert 2 * len(blocks) == text.count("```"), (
            f"{heading}: a block does not say where it goes"
        )
        found[heading] = [Block(*block) for block in blocks]
    return found


def commands(block):
    return [re.sub(r"\s+#.*", "", line) for line in block.text.splitlines()]


def type_in(machine, command):
    """Run one line in a shell, and return what it printed. One that ends in & is the daemon."""
    assert not re.search(r"\b(apt-get|pip|ln|scp|systemctl)\b", command), (
        f"`{command}` would reach beyond the test, and needs an equivalent"
    )
    if command.endswith("&"):
        program, *arguments = shlex.split(command.removesuffix("&"))
        assert program == "mpathd"
        with machine.log.open("a") as log:
            machine.daemon = machine.start(*MPATHD, *arguments, stdout=log, stderr=log)
        return ""
    return machine.shell(f'mpathd() {{ {shlex.join(MPATHD)} "$@"; }}; {command}')


def add_after(file, line, text):
    """Put `text` below the file's only such line."""
    before, after = file.read_text().split(f"{line}\n")
    file.write_text(f"{before}{line}\n{text}{after}")
