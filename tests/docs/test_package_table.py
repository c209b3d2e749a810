"""The architecture page's table is the list of packages."""

import re
import tomllib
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


def test_the_table_is_in_import_order():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    contracts = project["tool"]["importlinter"]["contracts"]
    layers = next(item["layers"] for item in contracts if item.get("containers") == ["mpathd"])
    depth = {name: n for n, layer in enumerate(layers) for name in re.findall(r"\w+", layer)}
    depths = [depth[name.partition(".")[0]] for name in listed()]
    assert depths == sorted(depths)
