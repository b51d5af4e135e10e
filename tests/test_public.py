"""Everything that users' programs may rely on is listed in public.txt. A line may be added, never changed or
removed.

`python -m tests.test_public` prints the list as it is now.
"""

import ast
import dataclasses
import importlib
import inspect
from pathlib import Path

import click

from beamsketch.cli import beamsketch
from beamsketch.connectors.files.output.columns import schema_of
from beamsketch.pipelines.job.schema import job_schema

PACKAGES = ("sketches", "sampling", "sequential", "transforms", "connectors", "pipelines")


def parameters(name, function):
    for at, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        position = f" at {at}" * (parameter.kind == parameter.POSITIONAL_OR_KEYWORD)
        if parameter.name not in ("self", "_"):
            yield f"{name}({parameter.name}{default}{position})"


def attributes(base):
    """What the methods of a class set on its instances."""
    for node in ast.walk(ast.parse(inspect.getsource(base))):
        match node:
            case ast.Attribute(value=ast.Name(id="self"), attr=attribute, ctx=ast.Store()):
                yield attribute


def members(name, public):
    ours = [base for base in public.__mro__ if base.__module__.startswith("beamsketch")]
    if any("__init__" in vars(base) for base in ours):
        yield from parameters(name, public.__init__)
    fields = [field.name for field in dataclasses.fields(public)] if dataclasses.is_dataclass(public) else []
    inherited = {member for base in public.__mro__ if base not in ours for member in vars(base)}
    own = {member for base in ours for member in (*vars(base), *attributes(base))}
    for member in {*fields, *own} - inherited:
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isroutine(getattr(public, member, None)):
                yield from parameters(f"{name}.{member}", getattr(public, member))


def flags(words, command):
    yield words
    for parameter in command.params:
        yield from (f"{words} {flag}" for flag in parameter.opts if isinstance(parameter, click.Option))
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{words} {name}", inner)


def interface():
    for package in PACKAGES:
        module = importlib.import_module(f"beamsketch.{package}")
        for name in module.__all__:
            public = getattr(module, name)
            yield f"{package}.{name}"
            yield from (members if inspect.isclass(public) else parameters)(f"{package}.{name}", public)
    yield from flags("beamsketch", beamsketch)
    schema = job_schema()
    for section, about in {"Job": schema, **schema["$defs"]}.items():
        yield from (f"job file: {section.lower()}.{key}" for key in about["properties"])
    for metric in schema["properties"]["metrics"]["anyOf"][0]["oneOf"]:
        yield f"job file: kind {metric['properties']['kind']['const']}"
    for content in ("results", "sketches", "datasketches", "bigquery"):
        yield f"columns of {content}: {' '.join(schema_of(content, ['KEY']).names)}"
    yield f"columns of rejects: {' '.join(schema_of('rejects').names)}"


def test_nothing_public_is_lost_or_added_unawares():
    listed, found = set(Path(__file__).with_name("public.txt").read_text().splitlines()), set(interface())
    assert sorted(listed - found) == [], "these are promised"
    assert sorted(found - listed) == [], "add these to public.txt if they are to be kept for ever"


if __name__ == "__main__":
    print("\n".join(sorted(set(interface()))))
