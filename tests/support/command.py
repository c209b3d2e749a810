"""The `mpathd` command in the test's own process, which has its libraries loaded already."""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from subprocess import CompletedProcess

import pytest

from mpathd.cli.main import main


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
        patch.setattr(sys, "argv", ["mpathd", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main()
    return CompletedProcess(words, ended.value.code, out.getvalue(), err.getvalue())
