"""The table of constants on pool's page is the code's."""

import ast
import inspect
import re
from pathlib import Path

from mpathd.controllers import search
from mpathd.controllers.laws.pool import law, link, params

PAGE = Path(__file__).parents[2] / "docs/internals/pool.md"


def test_every_constant_is_listed_with_its_value():
    listed = {}
    for names, values in re.findall(r"(?m)^\| (`.*?`) \| (.*?) \|", PAGE.read_text()):
        listed |= zip(re.findall(r"\w+", names), map(float, values.split(",")), strict=True)
    defined = {
        node.targets[0].id: getattr(module, node.targets[0].id)
        for module in (params, link, law, search)
        for node in ast.parse(inspect.getsource(module)).body
        if isinstance(node, ast.Assign)
    }
    assert listed == defined
