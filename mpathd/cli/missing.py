"""What to tell a user whose installation lacks a Python package."""

import shlex
import sys

# The dependencies that requirements-node.txt does not list.
LEFT_OUT = frozenset({"clarabel", "cvxpy", "loky", "matplotlib", "numpy", "scapy", "scipy"})


def missing_package(error: BaseException) -> str | None:
    """The third-party package whose absence this error reports, if it does."""
    if not isinstance(error, ModuleNotFoundError) or not error.name:
        return None
    package = error.name.partition(".")[0]
    return None if package == "mpathd" or package in sys.stdlib_module_names else package


def left_out_behind(error: BaseException) -> str | None:
    """The package of the full install whose absence led to this error, as in a user's law."""
    cause: BaseException | None = error
    while cause is not None:
        if (package := missing_package(cause)) in LEFT_OUT:
            return package
        cause = cause.__context__
    return None


def advice(package: str) -> str:
    command = f"`{shlex.quote(sys.executable)} -m pip install .` in mpathd's source tree"
    if package not in LEFT_OUT:
        return f"this needs the Python package {package}; run {command}"
    return (
        f"this needs the Python package {package}, which a node's small install leaves out.\n"
        f"For the full install, run {command},\n"
        "build the image with `--build-arg INSTALL=full`, "
        "or give the playbooks `-e mpathd_install=full`."
    )
