"""Reads a job file, overrides it with command-line flags, and explains any mistakes in the result."""

import codecs
import os
import re
import typing
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar
from urllib.parse import quote

import yaml
from pydantic import BaseModel, ValidationError

from beamsketch._engine.metrics import parameters_of
from beamsketch._errors import UsageError, suggest
from beamsketch.sketches.base import KINDS

_Model = TypeVar("_Model", bound=BaseModel)
_MOST_BYTES = 1 << 20  # Far more than any job needs: a larger file is probably data, given by mistake.
_MOST_TABS = 200  # The file is parsed once more for each tab that is replaced.
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_PATH_KEYS = ("rejects", "save_sketches", "export_datasketches", "export_bigquery")


class _Loader(yaml.SafeLoader):
    """Reads plain words as YAML 1.2 does: `no`, `on`, `007` and `12:30` are text, and `1e-3` is a number."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{key.value!r} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_sequence(self, node: Any, deep: bool = False) -> Any:
        # No list in a job holds nulls, so `null_values: [NULL, null]` means those words.
        items = super().construct_sequence(node, deep)
        return [child.value if item is None else item for child, item in zip(node.value, items, strict=True)]


for _tag, _pattern in {
    "null": r"|~|null",
    "bool": r"true|false|True|False",
    "int": r"-?(0|[1-9][0-9]*)",
    "float": r"-?((0|[1-9][0-9]*)?\.[0-9]+|(0|[1-9][0-9]*)(?=[eE]))([eE][-+]?[0-9]+)?",
    "merge": "<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def read_job_file(path: str) -> dict[str, Any]:
    """The file's settings, with relative paths resolved against its folder."""
    try:
        with open(path, "rb") as file:
            content = file.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise UsageError(f"{path} is too large to be a job file")
        settings = _load(content)
    except OSError as error:
        raise UsageError(f"cannot read the job file {path}: {error.strerror}") from error
    except yaml.MarkedYAMLError as error:
        if error.context == "while scanning a simple key":  # The parser notices only on the next line.
            error.problem_mark = error.context_mark
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise UsageError(f"{path}{line}: {_in_plain_words(error)}") from error
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise UsageError(f"{path} is not YAML in UTF-8 or UTF-16: {str(error).splitlines()[0]}") from error
    if not isinstance(settings, dict):
        raise UsageError(f"{path} is not a job file: it should have keys such as source and metrics")
    settings = {key: value for key, value in settings.items() if value is not None}
    sinks = settings.get("sinks")
    places = [
        (section, "path")
        for section in (settings.get("source"), *(sinks if isinstance(sinks, list) else [sinks]))
    ]
    for section, key in (*places, *((settings, key) for key in _PATH_KEYS)):
        if isinstance(section, dict) and key in section:
            section[key] = _from_folder(os.path.dirname(path), section[key])
    return settings


def _load(content: bytes) -> Any:
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    for _ in range(_MOST_TABS):
        try:
            return yaml.load(text, _Loader)
        except yaml.MarkedYAMLError as error:
            before, after = _line_at(error)
            if not after.startswith("\t") or (not before.strip() and after.strip()[:1] not in ("", "#")):
                raise
            # YAML allows a tab between words and before a comment or a line end, but PyYAML does not.
            at = error.problem_mark.index if error.problem_mark else 0
            text = text[:at] + re.sub(r"^[ \t]+", " ", text[at:])
    return yaml.load(text, _Loader)


def _line_at(error: yaml.MarkedYAMLError) -> tuple[str, str]:
    """The text of the line with the mistake: before the place where the parser stopped, and from there on."""
    mark = error.problem_mark
    if mark is None or mark.buffer is None:
        return "", ""
    line = mark.buffer[mark.pointer - mark.column :]
    return line[: mark.column], re.split(r"[\r\n\0]", line[mark.column :])[0]


def _in_plain_words(error: yaml.MarkedYAMLError) -> str:
    """The cause and the remedy for the usual slips of typing, and else the parser's own words."""
    before, after = _line_at(error)
    problem, context = error.problem or "", error.context or ""
    if after.startswith("\t"):
        return "there is a tab, and YAML is indented with spaces only. Replace each tab with spaces"
    if "\xa0" in before + after:
        return "there is a no-break space, as in text copied from a web page. Type a plain space for it"
    if "double-quoted" in context and "escape" in problem:
        return "a backslash starts an escape between double quotes. Put the value in single quotes"
    if "alias" in context + problem or "cannot start any token" in problem:
        first = "*" if "alias" in context + problem else after[:1]
        return f"{problem}. Put a value that starts with {first} in single quotes"
    if context == "while scanning a simple key":
        return "a key needs a colon and then a space after it"
    if problem.startswith("mapping values are not allowed"):
        return (
            "a key cannot start here. Line it up with the keys beside it, put a space after the colon of "
            "each key, and put a value that holds ': ' in single quotes"
        )
    return problem


def _from_folder(folder: str, path: Any) -> Any:
    if isinstance(path, list):
        return [_from_folder(folder, each) if isinstance(each, str) else each for each in path]
    if isinstance(path, str) and re.match("sqlite:///[^/]", path):
        return f"sqlite:///{quote(os.path.join(folder, ''))}{path.removeprefix('sqlite:///')}"
    if not isinstance(path, str) or path in ("", "-") or "://" in path:
        return path
    return os.path.join(folder, os.path.expanduser(path))


def overlay(settings: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, overridden section by section by `flags`. A flag that is None or empty is ignored."""
    result = dict(settings)
    for key, value in flags.items():
        if isinstance(value, Mapping):
            under = result.get(key)
            if merged := overlay(under if isinstance(under, Mapping) else {}, value):
                result[key] = merged
        elif value is not None and value != () and value != []:
            result[key] = value
    return result


def with_parameters(metrics: Any, parameters: Mapping[str, Any]) -> Any:
    """The metrics, each with those of the parameters that its kind takes."""
    unused = set(parameters)
    result = []
    for metric in metrics if isinstance(metrics, list) else [metrics]:
        if (
            not isinstance(metric, dict)
            or not isinstance(metric.get("kind"), str)
            or metric["kind"] not in KINDS
        ):
            return metrics  # Validation says what is wrong with it.
        taken = {name: value for name, value in parameters.items() if name in parameters_of(metric["kind"])}
        alternatives = KINDS[metric["kind"]]._alternatives
        if chosen := next((name for name in alternatives if name in taken), None):
            metric = {name: value for name, value in metric.items() if name not in alternatives}
            taken = {
                name: value for name, value in taken.items() if name == chosen or name not in alternatives
            }
        unused -= set(taken)
        result.append({**metric, **taken})
    if unused and result:
        name = min(unused)
        kinds = ", ".join(kind for kind in sorted(KINDS) if name in parameters_of(kind))
        raise UsageError(
            f"--{name.replace('_', '-')} would have no effect. It is for the metrics {kinds}, and yields to "
            "an alternative given beside it"
        )
    return result


def validate(model: type[_Model], settings: Mapping[str, Any], file: str | None = None) -> _Model:
    try:
        return model.model_validate(settings)
    except ValidationError as error:
        for each in error.errors():
            # A word such as TRUE or yes is text, which may name a column, except where a boolean is wanted.
            word = each["input"].lower() if isinstance(each["input"], str) else ""
            if each["type"] == "bool_type" and word in _BOOLEANS:
                return validate(model, _with_value(settings, each["loc"], _BOOLEANS[word]), file)
        # A mistyped key is reported as both unknown and missing. The unknown one makes the clearer message.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise UsageError(f"{file}: " * (file is not None) + _describe(model, fault)) from error


def _with_value(settings: Any, location: Sequence[int | str], value: Any) -> Any:
    """A copy of the settings with `value` at `location`."""
    if not location:
        return value
    key, *below = location
    if isinstance(key, str):
        return {**settings, key: _with_value(settings[key], below, value)}
    items = settings if isinstance(settings, list | tuple) else [settings]
    return [_with_value(item, below, value) if at == key else item for at, item in enumerate(items)]


def _describe(model: type[BaseModel], fault: Mapping[str, Any]) -> str:
    *parents, last = fault["loc"]
    where = ".".join(str(part + 1) if isinstance(part, int) else part for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        return f"there is no key {where!r}. {suggest(str(last), _keys_at(model, parents))}"
    if fault["type"] == "missing":
        return f"the key {where!r} is missing"
    if fault["type"] == "model_type":
        return f"{where} must be a mapping with keys from {', '.join(_keys_at(model, fault['loc']))}"
    return f"{where}: {fault['msg'][0].lower()}{fault['msg'][1:]}"


def _keys_at(model: Any, location: list[Any]) -> list[str]:
    for part in location:
        if isinstance(part, str):
            model = model.model_fields[part].annotation
            while arguments := typing.get_args(model):
                model = arguments[0]
    return list(model.model_fields)
