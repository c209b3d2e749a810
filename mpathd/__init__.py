"""A user-space multipath router for Linux testbeds. See docs/guides/python.md for its names."""

from importlib import import_module

__version__ = "0.2.0"
__all__ = [
    "RunError",
    "Scenario",
    "UserError",
    "build_scenario",
    "controller_names",
    "load_result",
    "load_scenario",
    "rows",
    "run_lab",
    "save",
    "simulate",
    "start_simulation",
]


def __getattr__(name: str) -> object:
    # On first use only: the daemon imports this package too, and must stay small.
    if name in __all__:
        return getattr(import_module("mpathd.api"), name)
    raise AttributeError(f"module 'mpathd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
