"""What a user can rely on, as sets of facts. A later version may add facts but not lose one.

Only the command line and public names are used, so this runs on a release and on later code.
"""

import csv
import inspect
import io
import json
import re
import runpy
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import mpathd

RELEASE = Path(__file__).parent / "65785be"
TABLES = "phases", "flows", "paths", "links", "series"
# As in docs/guides/python.md. None stands for all that the module defines.
PUBLIC = {
    "mpathd": [*mpathd.__all__, "__version__"],
    "mpathd.config.errors": ["UserError", "RunError"],
    "mpathd.config.scenario": ["load_scenario"],
    "mpathd.controllers.interface": None,
    "mpathd.daemon.client": ["Client"],
    "mpathd.lab.run": ["run_lab"],
    "mpathd.lab.network": ["Network"],
    "mpathd.wire.layers": None,
}
FROM_ELSEWHERE = {"Number", "Edge"}  # a law needs these, though other modules define them
NETWORK_METHODS = {"spawn", "open_socket", "call", "set_link", "set_capacity"}


def recorded(part):
    return json.loads((RELEASE / f"{part}.json").read_text())


def lost(before, now):
    """By subject, the recorded facts that no longer hold."""
    missing = {subject: set(facts) - now.get(subject, set()) for subject, facts in before.items()}
    return {subject: sorted(facts) for subject, facts in missing.items() if facts}


def command(*words):
    """Run a command in this process, which is far quicker, and return its output."""
    argv = ["mpathd", *map(str, words)]
    with patch("sys.argv", argv), redirect_stdout(io.StringIO()) as output:
        try:
            runpy.run_module("mpathd", run_name="__main__")
        except SystemExit as ended:
            assert not ended.code, f"{argv} exited with {ended.code}"
    return output.getvalue()


def keys(value, stem=""):
    """The path of every key in a JSON value, as in `.flows[].name`."""
    if isinstance(value, dict):
        inner = [{f"{stem}.{key}", *keys(item, f"{stem}.{key}")} for key, item in value.items()]
    else:
        inner = [keys(item, f"{stem}[]") for item in value] if isinstance(value, list) else []
    return set().union(*inner)


def commands(*words):
    """Each command's flags and subcommands, from its help."""
    options, _, listed = command(*words, "--help").partition("\nCommands:\n")
    heads = re.findall(r"(?m)^  (-\S.*?)(?:  |$)", options)
    names = re.findall(r"(?m)^  (\w\S*)", listed)
    flags = re.findall(r"(?<![\w-])--?\w[\w-]*", " ".join(heads))
    found = {" ".join(["mpathd", *words]): {*flags, *names}}
    for name in names:
        found |= commands(*words, name)
    return found


def _parameters(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}({each.name})"
        if each.kind <= each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name}) is argument {place}"
        if each.default is not each.empty:
            yield f"{name}({each.name}) is optional"


def _members(name, kind):
    if hasattr(kind, "fields_desc"):  # a Scapy layer
        yield from (f"{name}.{field.name}" for field in kind.fields_desc)
        return
    yield from (f"{name}.{field}" for field in getattr(kind, "model_fields", ()))
    own = [base for base in kind.__mro__ if base.__module__.startswith("mpathd")]
    for member in {member for base in own for member in vars(base)}:
        public = member in NETWORK_METHODS if name == "Network" else not member.startswith("_")
        if public or member in ("__init__", "__enter__"):
            yield f"{name}.{member}"
            if inspect.isfunction(value := getattr(kind, member, None)):
                yield from _parameters(f"{name}.{member}", value)


def python_names():
    found = {}
    for path, names in PUBLIC.items():
        module = import_module(path)
        facts = found[path] = set()
        for name in names or [name for name in dir(module) if not name.startswith("_")]:
            value = getattr(module, name)
            defined = getattr(value, "__module__", path) == path  # a constant has no module
            if inspect.ismodule(value) or not (names or defined or name in FROM_ELSEWHERE):
                continue
            facts.add(name)
            if inspect.isclass(value):
                facts.update(_members(name, value))
            elif inspect.isfunction(value):
                facts.update(_parameters(name, value))
    return found


def outputs(folder):
    """The keys, columns and files of the commands that need no daemon."""
    scenario = RELEASE / "scenario.toml"
    found = {"controllers": set(mpathd.controller_names())}
    for words in ["scenarios"], ["scenarios", "diamond"]:
        found[" ".join(words)] = keys(json.loads(command(*words, "--json")))
    found["shipped"] = {row["name"] for row in json.loads(command("scenarios", "--json"))}
    for kind in "node", "scenario":
        schema = keys(json.loads(command("schema", kind)))
        found[f"schema {kind}"] = {key for key in schema if re.search(r"\.properties\.\w+$", key)}
    laws = f"{RELEASE / 'my_law.py'},pool,node-primal"
    result = json.loads(command("sim", scenario, "--controller", laws, "--json"))
    found["sim"] = keys(result)
    found |= {f"rows {table}": keys(mpathd.rows(result, table)) for table in TABLES}
    decoded = command("decode", RELEASE / "capture.pcap", "--port", 4750, "--json")
    found["decode"] = keys([json.loads(line) for line in decoded.splitlines()])

    hosts = [f"--host={node}=192.0.2.{n}" for n, node in enumerate("abc", 1)]
    for kind, options in ("compose", []), ("containerlab", []), ("ansible", hosts):
        command("export", scenario, "--format", kind, "--out", folder / kind, *options)
        found[f"export {kind}"] = _files(folder / kind)
    command("report", RELEASE / "simulated.json", RELEASE / "live.json", "--out", folder / "report")
    found["report"] = _files(folder / "report")
    for sheet in (folder / "report").rglob("*.csv"):
        found[sheet.name] = set(next(csv.reader(sheet.read_text("utf-8-sig").splitlines())))
    return found


def _files(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def readings():
    """What the release's files mean: each value, with its place."""
    scenario = mpathd.load_scenario(RELEASE / "scenario.toml").model_dump(mode="json")
    scenario["controller"] = Path(scenario["controller"]).name
    found = {"scenario.toml": set(_values(scenario))}
    for name in "simulated.json", "live.json":
        result = mpathd.load_result(RELEASE / name)
        last_rows = {table: mpathd.rows(result, table)[-1] for table in TABLES}
        found[name] = set(_values(last_rows))
    return found


def _values(value, stem=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _values(item, f"{stem}.{key}")
    else:
        yield f"{stem} = {value:.9g}" if isinstance(value, float) else f"{stem} = {value!r}"
