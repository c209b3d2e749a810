"""The architecture page's table is the list of packages."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def listed():
    page = (ROOT / "docs/internals/architecture.md").read_text("utf-8")
    table = page.split("| Package | Job |\n")[1].split("\n\n")[0]
    return re.findall(r"^\| `([\w.]+)` \|", table, re.M)


def test_the_table_lists_exactly_the_packages():
    top = ROOT / "mpathd"
    packages = [".".join(path.parent.relative_to(top).parts) for path in top.rglob("*/__init__.py")]
    assert sorted(listed()) == sorted(packages)
