"""JSON Schemas of the models, as a TOML file spells them: with units, and without null."""

import re
from collections.abc import Mapping
from typing import Any, get_args

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from mpathd.config.fields import MAX_NAME, Name
from mpathd.config.units import Rate, Time, format_rate, format_time

_BOUNDS = "gt ge lt le minimum maximum exclusiveMinimum exclusiveMaximum".split()  # noqa: SIM905


def _any_case(pattern: str) -> str:
    # A schema's patterns have no flag for this.
    return re.sub("[a-z]", lambda letter: f"[{letter[0]}{letter[0].upper()}]", pattern)


_NUMBER = r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?\s*"
_PREFIX = _any_case("((k|m|g|t)i?|kilo|mega|giga|tera)?")
_PER_SECOND = _any_case("(/s|/sec|ps)")
_RATE = rf"{_NUMBER}{_PREFIX}\s*({_any_case('bits?')}{_PER_SECOND}?|b{_PER_SECOND})"
_TIME_UNITS = "(n|u|\u00b5|\u03bc|m)?s(ecs?)?|(nano|micro|milli)?seconds?|min(ute)?s?|hr?|hours?"
_TIME = f"{_NUMBER}({_any_case(_TIME_UNITS)})|0"
_QUANTITIES: dict[str, JsonSchemaValue] = {
    "Rate": {"type": "string", "pattern": rf"^\s*({_RATE})\s*$"},
    "Time": {"anyOf": [{"type": "string", "pattern": rf"^\s*({_TIME})\s*$"}, {"const": 0}]},
}
_EXAMPLES = {
    "Rate": get_args(Rate)[-1].json_schema["examples"],
    "Time": get_args(Time)[-1].json_schema["examples"],
}


class _ForToml(GenerateJsonSchema):
    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def function_after_schema(
        self, schema: core_schema.AfterValidatorFunctionSchema
    ) -> JsonSchemaValue:
        result = super().function_after_schema(schema)
        if schema["function"]["function"] is get_args(Name)[1].func:
            return result | {"minLength": 1, "maxLength": MAX_NAME}
        return result


def _with_units(node: Any) -> Any:
    if isinstance(node, list):
        return [_with_units(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _with_units(item) for key, item in node.items() if item is not None}
    if "$ref" in node:
        node.pop("default", None)  # the table's own keys give theirs
    for name, show in ("Rate", format_rate), ("Time", format_time):
        if node.get("examples") == _EXAMPLES[name]:
            # Bounds on the number mean nothing for the text.
            node = {key: node[key] for key in node if key not in ("type", "examples", *_BOUNDS)}
            node["$ref"] = f"#/$defs/{name}"
            if isinstance(node.get("default"), int | float):
                node["default"] = show(node["default"])
    return node


def _generate(model: type[BaseModel]) -> JsonSchemaValue:
    schema: JsonSchemaValue = _with_units(model.model_json_schema(schema_generator=_ForToml))
    return schema


def file_schema(
    model: type[BaseModel], title: str, laws: Mapping[str, type[BaseModel]]
) -> JsonSchemaValue:
    """The schema of a kind of file. `laws` gives each known controller's parameters."""
    schema = {"$schema": _ForToml.schema_dialect, **_generate(model), "title": title}
    definitions, keys = schema["$defs"], schema["properties"]
    for table in "Flow", "Event":
        if table in definitions:
            rate = definitions[table]["properties"]["rate"]
            rate["anyOf"] = [{"$ref": rate.pop("$ref")}, {"const": "greedy"}]
    for name, quantity in _QUANTITIES.items():
        definitions[name] = quantity | {"examples": _EXAMPLES[name]}
    # Examples, not an enumeration: a file or an installed package may add a law.
    keys["controller"]["examples"] = list(laws)
    tables = keys["controllers"]["properties"] = {}
    for name, parameters in laws.items():
        tables[name] = _generate(parameters) | {"title": f"Parameters of {name}"}
        tables[name].pop("description", None)  # a docstring, written for programmers
        definitions.update(tables[name].pop("$defs", {}))
    return schema
