"""A name that starts with an underscore stays in its module."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_private_name_is_imported():
    found = [
        f"{file.relative_to(ROOT)}: {node.module}.{alias.name}"
        for folder in ("mpathd", "testbed", "tests")
        for file in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name.startswith("_") and not alias.name.startswith("__")
    ]
    assert found == ["mpathd/engine/wrapper.py: mpathd.engine._engine"]  # the C module itself
