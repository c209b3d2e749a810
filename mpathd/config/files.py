"""Reading, validating and writing TOML files, with errors that name the file and the key."""

import os
import re
import stat
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

import tomli_w
from charset_normalizer import from_bytes
from pydantic import BaseModel, ValidationError

from mpathd.config.errors import UserError, shown, suggest
from mpathd.config.fields import Model
from mpathd.config.units import USER_INPUT

MAX_TOML_BYTES = 4 << 20
MAX_TOML_ITEMS = 250_000
_MAX_KEY_PARTS = 16
_MAX_PROBLEMS = 10
_MAX_SORTED_PROBLEMS = 50_000
# A closing quote is optional, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?|'
    r"'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
# Latin-1 has the five bytes that Windows-1252 lacks. So all bytes decode, and a comment may be in
# any code page.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list",
    "model_type": "a table",
    "path_type": "a path in quotes",
    "string_type": "text in quotes",
    "tuple_type": "a list",
}

M = TypeVar("M", bound=BaseModel)


def _read_bytes(path: Path | str, limit: int) -> bytes:
    """Read a file or a pipe of at most `limit` bytes."""
    try:
        # Without O_NONBLOCK, opening a named pipe that has no writer would hang.
        with open(path, "rb", opener=lambda p, flags: os.open(p, flags | os.O_NONBLOCK)) as file:
            mode = os.fstat(file.fileno()).st_mode
            if stat.S_ISCHR(mode) or stat.S_ISBLK(mode):
                raise UserError(f"{path}: is a device, not a file")
            os.set_blocking(file.fileno(), True)
            raw = file.read(limit + 1)
    except OSError as error:
        raise UserError(f"{path}: cannot read: {error.strerror}") from None
    except ValueError:
        raise UserError(f"{shown(str(path))}: not a valid file name") from None
    if len(raw) > limit:
        raise UserError(f"{path}: is larger than the limit of {limit:,} bytes")
    return raw


def read_text(path: Path | str, limit: int) -> str:
    """The text of a file of at most `limit` bytes. Every line end becomes LF."""
    raw = _read_bytes(path, limit)
    # Given a sample to judge as prose, the library takes some valid UTF-8 for Windows-1252.
    found = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1, steps=1, chunk_size=0)[0]
    text = str(found).replace("\r\n", "\n").replace("\r", "\n")
    if (at := text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise UserError(
            f"{path}: line {line} holds a NUL, as a binary file does, or UTF-16 without a byte "
            "order mark; save it as UTF-8 text"
        )
    return text


def _syntax_hint(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    line = text.rstrip().rpartition("\n")[2] if not place else text.split("\n")[int(place[1]) - 1]
    hint = ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        hint = "; use straight quotes"
    elif "\u00a0" in line:
        hint = "; replace the no-break space with a plain one"
    elif match := re.fullmatch(r"\s*([\w-]+)\s*=\s*([^\"'\[{#=\s][^\"'#]*)(#.*)?", line[:200]):
        hint = "" if _is_toml(line) else f'; try {match[1]} = "{match[2].strip()}"'
    return f": {shown(line.strip())}{hint}"


def _is_toml(line: str) -> bool:
    """A line that is right by itself is at fault for its place, as when it repeats a key."""
    try:
        tomllib.loads(line.strip())
    except (ValueError, RecursionError):
        return False
    return True


def check_toml_size(path: Path | str, text: str) -> None:
    """Refuse what is too long, or would cost the parser far more than its length suggests."""
    if len(text) > MAX_TOML_BYTES:
        raise UserError(f"{path}: is larger than the limit of {MAX_TOML_BYTES:,} bytes")
    bare = _STRING_OR_COMMENT.sub("s", text).replace("[[", "[")
    # The parser takes quadratic time over the parts of a key, and a kilobyte for each table.
    if re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_MAX_KEY_PARTS}}}", bare):
        raise UserError(f"{path}: not valid TOML: a key is nested too deeply")
    if sum(map(bare.count, "=,.[{")) > MAX_TOML_ITEMS:
        raise UserError(f"{path}: has more than the limit of {MAX_TOML_ITEMS:,} keys and values")


def read_toml(path: Path | str) -> dict[str, Any]:
    """Parse a TOML file of at most MAX_TOML_BYTES."""
    text = read_text(path, MAX_TOML_BYTES)
    check_toml_size(path, text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = _syntax_hint(text, str(error))
        raise UserError(f"{path}: not valid TOML: {error}{hint}") from None
    except (RecursionError, ValueError):
        raise UserError(f"{path}: not valid TOML: a value is too long or too deep") from None


def parse_value(text: str) -> object:
    """A number, flag or list as TOML spells it; anything else is text, as in 10ms."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text
    return parsed["value"] if len(parsed) == 1 else text


def names_file(controller: str) -> bool:
    """Whether a `controller` setting is a Python file rather than an installed law's name."""
    return controller.endswith(".py") or "/" in controller


def locate_controller(controller: str, folder: Path | str = "") -> str:
    """A name as it is, and a file as an absolute path, from `folder`."""
    return str(Path(folder, controller).absolute()) if names_file(controller) else controller


def shipped_folder() -> Path:
    """Where the scenarios and traces that come with mpathd are."""
    package = Path(__file__).resolve().parents[1]
    # A wheel holds them inside the package; a checkout holds them beside it.
    inside = package / "scenarios"
    return inside if any(inside.glob("*.toml")) else package.parent / "testbed" / "scenarios"


def _table_in(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def _keys(model: type[BaseModel] | None, location: Sequence[int | str]) -> dict[str, Any]:
    """The keys of the table at `location`, each with its annotation."""
    if model is None:
        return {}
    keys = {str(f.validation_alias or key): f.annotation for key, f in model.model_fields.items()}
    names = [part for part in location if isinstance(part, str)]
    return _keys(_table_in(keys.get(names[0])), names[1:]) if names else keys


def _describe(model: type[BaseModel], problem: Mapping[str, Any]) -> str:
    kind, location, value = problem["type"], problem["loc"], problem["input"]
    context = problem.get("ctx", {})
    if kind == "extra_forbidden":
        key, known = str(location[-1]), _keys(model, location[:-1])
        if len(location) > 1 and key in _keys(model, ()):
            message = "unknown key here; move it above the first [table] of the file"
        else:
            message = "unknown key" + suggest(key, known)
    elif kind == "missing":
        message = "is required"
    elif kind == "value_error":
        message = str(context["error"])
    elif kind == "list_type" and isinstance(value, dict):
        message = f"must be a list; write [[{location[-1]}]], with double brackets"
    elif kind == "list_type" and isinstance(value, str):
        message = f"must be a list; write [{shown(value)}]"
    elif kind == "too_long":
        message = f"has {context['actual_length']} entries; the limit is {context['max_length']}"
    elif kind in _EXPECTED:
        message = f"must be {_EXPECTED[kind]}, not {shown(value)}"
    else:
        message = re.sub("^Input should", "must", problem["msg"]) + f"; got {shown(value)}"
    parts = (
        f"[{part + 1}]" if isinstance(part, int) else "." + shown(part)[1:].removesuffix("'")
        for part in location
    )
    return f"{''.join(parts).removeprefix('.')}: {message}" if location else message


def validate(model: type[M], data: object, source: str) -> M:
    """Build `model` from what a user wrote in `source`. List entries are counted from 1."""
    # Field names such as `links` are for Python callers; a file has one spelling of each key.
    by_name = False if issubclass(model, Model) else None
    try:
        return model.model_validate(data, context=USER_INPUT, by_alias=True, by_name=by_name)
    except ValidationError as error:
        if (count := error.error_count()) > _MAX_SORTED_PROBLEMS:
            raise UserError(f"{source}: has {count:,} problems; is it the right file?") from None
        found = [p for p in error.errors() if p["type"] != "default_factory_not_called"]
    # In a file of a later format, every other complaint would mislead.
    found = [p for p in found if p["loc"] == ("format",)] or found
    found.sort(key=lambda problem: problem["type"] != "extra_forbidden")
    lines = [f"{source}: {_describe(model, problem)}" for problem in found[:_MAX_PROBLEMS]]
    if len(found) > _MAX_PROBLEMS:
        lines.append(f"{source}: and {len(found) - _MAX_PROBLEMS} more problems")
    raise UserError("\n".join(lines))


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return _plain(value.model_dump(mode="json", by_alias=True, exclude_unset=True))
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float) else str(value)


def dump_toml(data: BaseModel | Mapping[str, Any]) -> str:
    """Write a model (the keys that were set) or a dict as TOML, leaving out None."""
    return tomli_w.dumps(_plain(data))
