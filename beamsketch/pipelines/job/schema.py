"""The JSON Schema of job files, for editors."""

import inspect
import typing
from collections.abc import Sequence
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from beamsketch._rows.spec import TYPE_NAMES
from beamsketch.pipelines.job.model import Job
from beamsketch.sketches.base import KINDS

_NUMBER = {"type": "number"}
_JSON_TYPES: dict[Any, Any] = {
    int: {"type": "integer"},
    float: _NUMBER,
    bool: {"type": "boolean"},
    Sequence[float]: {"anyOf": [_NUMBER, {"type": "array", "items": _NUMBER}]},
}
_NAME = {"type": ["string", "number"]}


class _SectionsByKey(GenerateJsonSchema):
    """Names a section after its key in a job file, so `TimeSection` is `Time`. These names are public."""

    def normalize_name(self, name: str) -> str:
        return super().normalize_name(name).removesuffix("Section")


def job_schema() -> dict[str, Any]:
    schema = Job.model_json_schema(schema_generator=_SectionsByKey)
    schema["properties"]["metrics"]["items"] = {"oneOf": list(map(_metric, sorted(KINDS)))}
    sections = schema["$defs"]
    sections["Source"]["properties"]["types"]["additionalProperties"] = {"enum": list(TYPE_NAMES)}
    schema["properties"]["max_rejects"]["anyOf"].insert(0, {"type": "integer", "minimum": 0})
    for section in (sections["Source"], sections["Sink"]):
        section["properties"]["settings"]["additionalProperties"] = {"type": ["string", "number", "boolean"]}
    for section in (schema, *sections.values()):
        section["properties"] = {name: _one_or_more(about) for name, about in section["properties"].items()}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "A beamsketch job"}


def _metric(kind: str) -> dict[str, Any]:
    sketch = KINDS[kind]
    parameters = {
        name: _JSON_TYPES[(typing.get_args(parameter.annotation) or [parameter.annotation])[0]]
        for name, parameter in inspect.signature(sketch).parameters.items()
    }
    column = _one_or_more({"type": "array", "items": {"type": "string"}})
    return {
        "description": sketch._question,
        "type": "object",
        "properties": {
            "kind": {"const": kind},
            "column": column,
            "name": {"type": "string"},
            "where": {"type": "string"},
            **parameters,
        },
        "required": ["kind", "column", *sketch._required],
        "additionalProperties": False,
    }


def _one_or_more(about: dict[str, Any]) -> dict[str, Any]:
    """Widens the schema of a list so that it also accepts a single item, as job files do."""
    described = {key: about[key] for key in ("description",) if key in about}
    may_be_null = [{"type": "null"}] * ({"type": "null"} in about.get("anyOf", []))
    for choice in about.get("anyOf", [about]):
        if choice.get("type") == "array":
            item = _NAME if choice["items"] == {"type": "string"} else choice["items"]
            return {**described, "anyOf": [item, {"type": "array", "items": item}, *may_be_null]}
    return {key: value for key, value in about.items() if key != "title"}
