"""What a daemon is told, and how `set` and `reload` turn that into something new. No effects."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.fields import composed
from mpathd.config.files import locate_controller, parse_value, read_toml, validate
from mpathd.config.keys import load_keys
from mpathd.config.node import NodeConfig, parse_node
from mpathd.config.permissions import exposures
from mpathd.controllers import registry
from mpathd.controllers.interface import Controller, Parameters
from mpathd.controllers.lawfile import LawFile

_NEED_RESTART = ("name", "socket", "state_dir", "metrics", "port", "interface", "offloads")
_SHAPING = (
    *("capacity", "delay", "loss", "queue", "buffer"),
    *("discover", "copy_dscp", "heartbeat", "dead_after", "backup", "cost"),
)
_MAX_VALUE = 1000
_MAX_EDITS = 2000


@dataclass(frozen=True)
class Settings:
    path: Path
    data: dict[str, Any]  # as in the file, with what `set` has changed since
    config: NodeConfig  # with the laws' short names
    keys: list[bytes] = field(repr=False)
    files: registry.Files = field(default_factory=dict, repr=False)  # all that were named here
    override: str | None = None  # the command line's controller

    def law(self, name: str) -> type[Controller]:
        """Never opens a file, so `name` may come from another node."""
        return self.files[name].law if name in self.files else registry.installed(name)

    def parameters(self, law: str) -> Parameters:
        return registry.parameters(law, self.config.controllers, str(self.path), self.files)

    def exposures(self) -> list[str]:
        laws = [file.path for file in self.files.values()]
        return exposures(self.config.key_file, [self.path, *laws])


def load_settings(path: Path, controller: str | None = None) -> Settings:
    """`controller` takes the place of the file's."""
    data = read_toml(path)
    config = parse_node(data, path)
    override = None if controller is None else locate_controller(controller)
    files = _read_laws(config.laws, str(path))
    if override is not None:
        files |= registry.read_files([override])
        data["controller"] = override
    config = _checked(parse_node(data, path), files, str(path))
    try:
        return Settings(path, data, config, load_keys(config.key_file), files, override)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def _read_laws(controllers: list[str], source: str) -> dict[str, LawFile]:
    try:
        return registry.read_files(controllers)
    except UserError as error:
        raise UserError(f"{source}: controller: {error}") from None


def _checked(config: NodeConfig, files: registry.Files, source: str) -> NodeConfig:
    config = config.with_laws(registry.short_name)
    registry.check(config.controller, config.controllers, source, files)
    registry.check_together(config.laws, source, files)
    return config


def reloaded(old: Settings) -> Settings:
    """The file as it is now, and its law's file too. It overrides whatever `set` changed."""
    new = load_settings(old.path, old.override)
    if keys := [k for k in _NEED_RESTART if getattr(old.config, k) != getattr(new.config, k)]:
        raise UserError(
            f"{old.path}: {', '.join(keys)}: cannot change while the daemon runs; restart it"
        )
    return new


def edited(old: Settings, edits: object) -> Settings:
    """The settings after a `set`, whose edits are checked as if they stood in the file."""
    if not isinstance(edits, dict) or not all(isinstance(text, str) for text in edits.values()):
        raise UserError('set: "settings" must map keys to text, as in {"controller": "ecmp"}')
    if len(edits) > _MAX_EDITS:
        raise UserError(f"set: {len(edits):,} settings at once; the limit is {_MAX_EDITS:,}")
    data = copy.deepcopy(old.data)
    links = list(old.config.named_links())
    for key, text in edits.items():
        table, _, rest = key.partition(".")
        if max(len(key), len(text)) > _MAX_VALUE:
            raise UserError(
                f"set: {shown(key)}: a key or value has at most {_MAX_VALUE} characters"
            )
        if key == "controller":
            data[key] = text
        elif table == "link":
            _edit_link(data, links, rest, text)
        elif rest:
            law, _, name = key.removeprefix("controllers.").partition(".")
            data.setdefault("controllers", {}).setdefault(law, {})[name] = parse_value(text)
        else:
            raise UserError(
                f"set: {shown(key)} cannot be set; use controller, CONTROLLER.PARAMETER or "
                "link.NAME.KEY, or edit the node file and reload"
            )
    validate(NodeConfig, data, "set")
    config, files = parse_node(data, old.path), old.files
    if "controller" in edits:
        files = {**files, **_read_laws([config.controller], "set")}
    return replace(old, data=data, config=_checked(config, files, "set"), files=files)


def _edit_link(data: dict[str, Any], links: list[str], key: str, text: str) -> None:
    name, dot, setting = composed(key).rpartition(".")
    if not dot:
        raise UserError(f"set: {shown('link.' + key)}: write link.NAME.KEY, as in link.b.capacity")
    if name not in links:
        raise UserError(f"set: no link is named {shown(name)}{suggest(name, links)}")
    if setting not in _SHAPING:
        raise UserError(f"set: a link's {shown(setting)} cannot be set{suggest(setting, _SHAPING)}")
    table = data["link"][links.index(name)]
    if setting in ("capacity", "cost") and text == "none":
        table.pop(setting, None)
    else:
        table[setting] = parse_value(text)


def differences(old: Settings, new: Settings) -> list[str]:
    """The keys whose meaning differs, spelt as `set` takes them."""
    laws = sorted({*old.config.controllers, *new.config.controllers})
    changed = list(_differing(_outline(old), _outline(new)))
    changed += _differing(_tables(old, laws), _tables(new, laws))
    kept = {item.name for item in old.config.classes} & {item.name for item in new.config.classes}
    before, after = ([c.name for c in s.config.classes if c.name in kept] for s in (old, new))
    return changed if before == after else [*changed, "class order"]


def _outline(settings: Settings) -> dict[str, Any]:
    config = settings.config
    outline = config.model_dump(exclude={"links", "classes", "controllers"})
    outline["key_file"] = config.key_file, settings.keys
    outline["link"] = {name: link.model_dump() for name, link in config.named_links().items()}
    outline["class"] = {item.name: item.model_dump() for item in config.classes}
    files = filter(None, map(settings.files.get, config.laws))
    outline["controller"] = config.controller, [(file.path, file.sha256) for file in files]
    return outline


def _tables(settings: Settings, laws: list[str]) -> dict[str, Any]:
    known = [law for law in laws if law in settings.files or law in registry.names()]
    return {law: settings.parameters(law).model_dump() for law in known}


def _differing(old: Mapping[str, Any], new: Mapping[str, Any], stem: str = "") -> Iterator[str]:
    for key in {**old, **new}:
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            yield from _differing(before, after, f"{stem}{key}.")
        elif before != after:
            yield f"{stem}{key}"
