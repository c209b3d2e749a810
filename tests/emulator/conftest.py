"""Loads the build that $MPATHD_TEST_EMULATOR names, if any, in place of the installed emulator."""

import importlib.util
import os
import sys

NAME = "mpathd.lab.emulator._emulator"

if path := os.environ.get("MPATHD_TEST_EMULATOR"):
    spec = importlib.util.spec_from_file_location(NAME, path)
    sys.modules[NAME] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[NAME])
