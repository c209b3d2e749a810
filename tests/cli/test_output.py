import io
from collections import Counter

import pytest
from rich.console import Console

from mpathd.cli.output import table

HEADINGS = ["Controller", ">Rate", ">Optimum", ">Share", ">Worst flow", ">Usage", ">Settled"]
ROW = ["pool", "22.3 ± 18.5", "25.0 ± 0.0", "89.3% ± 73.9%", "86.9% ± 92.4%", "22.3 ± 18.5", "no"]


def shown(width):
    console = Console(file=io.StringIO(), width=width)
    console.print(table(HEADINGS, [ROW]))
    return console.file.getvalue()


@pytest.mark.parametrize("width", [40, 60, 72, 80, 120])
def test_a_table_loses_no_character_to_a_narrow_terminal(width):
    written = "".join(HEADINGS + ROW).replace(">", "").replace(" ", "")
    assert Counter("".join(shown(width).split())) == Counter(written)


def test_cells_break_between_words_and_only_if_they_must():
    assert set(" ".join(["Controller", *ROW]).split()) <= set(shown(72).split())
    assert len(shown(120).splitlines()) == 2
