"""Fail if a C file of the engine calls one that comes before it in the list in engine.h.

Usage: check_stages.py [SOURCES]. The calls are the compiler's own: the symbols that each object
file leaves undefined, with those of the inline functions that it uses.
"""

import re
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path

ENGINE = Path(__file__).resolve().parents[1] / "mpathd/engine/src"


def symbols(compiled: Path, which: str) -> list[str]:
    return subprocess.check_output(["nm", "-gj", which, compiled], text=True).split()


def faults(folder: Path, order: list[str], objects: Path) -> Iterator[str]:
    files = {str(c.relative_to(folder).with_suffix("")): c for c in sorted(folder.rglob("*.c"))}
    for name in sorted(files.keys() ^ set(order)):
        yield f"{name}.c " + ("is not in the list" if name in files else "does not exist")
    include = sysconfig.get_path("include")
    subprocess.run(["gcc", "-c", "-isystem", include, *files.values()], cwd=objects, check=True)
    built = {name: objects / f"{files[name].stem}.o" for name in order if name in files}
    earlier: dict[str, str] = {}
    for name, path in built.items():
        for symbol in symbols(path, "--undefined-only"):
            if symbol in earlier:
                yield f"{name}.c calls {symbol} in {earlier[symbol]}.c, which comes before it"
        earlier |= dict.fromkeys(symbols(path, "--defined-only"), name)


def main() -> None:
    folder = Path(sys.argv[1]).resolve() if sys.argv[1:] else ENGINE
    rows = re.findall(r"^ \*   \w+: +(.+)", (ENGINE / "engine.h").read_text(), re.MULTILINE)
    with tempfile.TemporaryDirectory() as objects:
        found = list(faults(folder, " ".join(rows).split(), Path(objects)))
    if found:
        sys.exit("\n".join([*found, f"The order of the stages is in {ENGINE / 'engine.h'}"]))


if __name__ == "__main__":
    main()
