import importlib.util
import os
import signal
import sys

from hypothesis import HealthCheck, settings

# The suite runs at low priority on shared cores, where time says nothing about the code.
_UNTIMED = settings(deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.register_profile("quick", _UNTIMED, derandomize=True, max_examples=25)
settings.register_profile("thorough", _UNTIMED, max_examples=1000)
settings.load_profile("quick")

# A shell starts background jobs with SIGINT ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

# `make sanitize` names a folder with builds to load in place of the installed C modules.
if folder := os.environ.get("MPATHD_TEST_BUILDS"):
    for name in "mpathd.engine._engine", "mpathd.lab.emulator._emulator":
        assert name not in sys.modules
        file = f"{folder}/{name.rpartition('.')[2]}.abi3.so"
        spec = importlib.util.spec_from_file_location(name, file)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
