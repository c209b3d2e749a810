"""Loads the build that $MPATHD_TEST_ENGINE names, if any, in place of the installed engine."""

import importlib.util
import os
import sys

import mpathd.engine

NAME = "mpathd.engine._engine"

if path := os.environ.get("MPATHD_TEST_ENGINE"):
    if NAME in sys.modules:
        raise RuntimeError("MPATHD_TEST_ENGINE is set, but another engine is already loaded")
    spec = importlib.util.spec_from_file_location(NAME, path)
    sys.modules[NAME] = mpathd.engine._engine = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[NAME])


def pytest_report_header():
    return f"engine: {importlib.import_module(NAME).__file__}"
