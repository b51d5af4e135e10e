"""`beamsketch check`."""

import contextlib
import dataclasses
import json
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import click

from beamsketch._errors import DataError, UsageError, printable, suggest
from beamsketch.cli import flags as shared
from beamsketch.cli.console import say

if TYPE_CHECKING:
    from beamsketch._rows.spec import RowSpec
    from beamsketch.connectors.files.options import FileOptions
    from beamsketch.connectors.files.probed.inputs import Opened
    from beamsketch.sampling import Finding, Graph

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_STATUS = {"pass": 0, "reject": 3, "undecided": 1}
_MOST_SHOWN = 20  # Entries of a witness that are printed.
_ENDS = "An end of an edge: give two. Not needed for a bare list of pairs, or for source and target."


def _input_flags(argument: str, column_help: str) -> _Decorator:
    return shared._all_of(
        [
            click.argument("path", metavar=argument),
            click.option("--column", multiple=True, metavar="COLUMN", help=column_help),
            click.option("--null", multiple=True, metavar="TEXT", help="Text that means a missing value."),
            click.option(
                "--type", multiple=True, metavar="COLUMN=TYPE", help="Read it as text, int or float."
            ),
            click.option("--format", metavar="FORMAT", help="As for `beamsketch run`. Detected by default."),
            click.option("--encoding", metavar="NAME", help="Such as cp1252."),
            click.option("--delimiter", metavar="CHARACTER", help="Or tab, or whitespace."),
            click.option("--columns", metavar="A,B", help="Names the columns of a file with no header."),
            click.option("--debug", is_flag=True, help="Show tracebacks."),
        ]
    )


def _answer_flags(error_help: str, error: float | None = 0.01) -> _Decorator:
    return shared._all_of(
        [
            click.option(
                "--error", type=float, default=error, metavar="X", show_default=True, help=error_help
            ),
            click.option(
                "--confidence", default=0.95, metavar="X", show_default=True, help="How sure the answer is."
            ),
            click.option(
                "--seed",
                default=9001,
                metavar="N",
                show_default=True,
                help="Another seed probes other places.",
            ),
            click.option("--json", is_flag=True, help="Print one JSON object, for scripts."),
        ]
    )


@click.group(short_help="Answer a question about a huge file from a few samples.")
def check() -> None:
    """Answer a question about a huge file by reading a few places in it.

    Exits with 0 for a pass and 3 for a rejection. NumPy and Arrow files, and graphs made by `check convert`,
    are mapped. Other formats are read whole.
    """


@check.command("sorted")
@_input_flags("FILE", "The column that should rise.")
@click.option("--time-format", metavar="FORMAT", help="Compare as times, written as for `beamsketch run`.")
@click.option(
    "--tolerance",
    type=float,
    metavar="T",
    help="Let this share of rows be out of place. Below error / 2, and none by default.",
)
@_answer_flags("The share of rows out of place that must not pass. 0.01, or 10 T if that is more.", None)
def sorted_(**flags: Any) -> int:
    """Is this file in order?"""
    from beamsketch.connectors.files.probed.inputs import open_ordered
    from beamsketch.sampling.disorder import checked_tolerance
    from beamsketch.sampling.sortedness import check_sorted, default_error

    with _as_usage():
        if flags["error"] is None:
            flags["error"] = default_error(flags["tolerance"])
        settings = _settings(flags)
        if flags["tolerance"] is not None:
            checked_tolerance(flags["tolerance"], flags["error"])
    options, spec, names = _input(flags)
    if len(names) > 1:
        raise UsageError("check sorted takes one --column")
    opened = open_ordered(options, spec, names)
    with _naming(flags["path"]):
        finding = check_sorted(opened.data, tolerance=flags["tolerance"], **settings)
    return _report(finding, opened, f"{len(opened.data):,} rows", flags)


@check.command()
@_input_flags("FILE", "A coordinate. Repeat it for each.")
@click.option("--k", type=int, required=True, metavar="K", help="How many balls.")
@click.option("--radius", type=float, required=True, metavar="R", help="The radius of each.")
@_answer_flags("The share of points that twice the radius may leave out.")
def clusterable(**flags: Any) -> int:
    """Can K balls of radius R cover the points?"""
    from beamsketch.connectors.files.probed.inputs import open_points
    from beamsketch.sampling.clusters import check_clusterable, checked_balls

    with _as_usage():
        settings = _settings(flags)
        k, radius = checked_balls(flags["k"], flags["radius"])
    opened = open_points(*_input(flags))
    with _naming(flags["path"]):
        finding = check_clusterable(opened.data, k=k, radius=radius, **settings)
    return _report(finding, opened, f"{len(opened.data[0]):,} rows", flags)


@check.command()
@_input_flags("EDGES", _ENDS)
@click.option("--method", type=click.Choice(["dense", "walks"]), help="By default the density decides.")
@_answer_flags("The edges to remove that must not pass: a share of them all, or for dense a share of n^2.")
def bipartite(**flags: Any) -> int:
    """Does every edge cross between two sides?"""
    from beamsketch.sampling import check_bipartite

    settings, opened = _settings(flags), _graph(flags)
    finding = check_bipartite(opened.data, method=flags["method"], **settings)
    return _report(finding, opened, _size(opened.data), flags)


@check.command("vertex-cover")
@_input_flags("EDGES", _ENDS)
@_answer_flags("How far the cover may exceed twice the smallest, as a share of the vertices.")
def vertex_cover(**flags: Any) -> int:
    """How few vertices touch every edge?"""
    from beamsketch.sampling import estimate_vertex_cover

    settings, opened = _settings(flags), _graph(flags)
    return _report(estimate_vertex_cover(opened.data, **settings), opened, _size(opened.data), flags)


@check.command("independent-set", short_help="How large is a maximal independent set of vertices?")
@_input_flags("EDGES", _ENDS)
@_answer_flags("How far the size may be off, as a share of the vertices.")
def independent_set(**flags: Any) -> int:
    """How large is a maximal set of vertices with no edge inside it?"""
    from beamsketch.sampling import estimate_independent_set

    settings, opened = _settings(flags), _graph(flags)
    return _report(estimate_independent_set(opened.data, **settings), opened, _size(opened.data), flags)


@check.command()
@_input_flags("EDGES", _ENDS)
@click.option("--from", required=True, metavar="VERTEX", help="Where the path starts.")
@click.option("--to", required=True, metavar="VERTEX", help="Where it should arrive.")
@click.option("--constant-memory", is_flag=True, help="Walk at random instead of searching. Far slower.")
@click.option(
    "--steps",
    default=10**9,
    metavar="N",
    help="Give up a walk after this many, 10^9 by default. Fewer than a full read imply --constant-memory.",
)
@_answer_flags("Before a walk, a component of up to 1 / error vertices is found outright.")
def connected(**flags: Any) -> int:
    """Does a path lead from one vertex to another?

    A pass and a rejection are both certain. If --steps ends a walk first, it exits with 1: undecided.
    """
    from beamsketch.sampling.connected import check_connected, checked_steps

    with _as_usage():
        steps = checked_steps(flags["steps"])
    settings, opened = _settings(flags), _graph(flags)
    finding = check_connected(
        opened.data,
        flags["from"],
        flags["to"],
        steps=steps,
        constant_memory=flags["constant_memory"],
        **settings,
    )
    return _report(finding, opened, _size(opened.data), flags)


@check.command()
@_input_flags("EDGES", _ENDS)
@click.option("-o", "--output", required=True, metavar="PATH", help="The graph file to write.")
def convert(**flags: Any) -> None:
    """Store a graph once, in a file that the checks can map."""
    from beamsketch.connectors.files.output.staging import StagedFile, refuse_overwriting
    from beamsketch.connectors.files.plan import match
    from beamsketch.connectors.files.storage import is_remote

    target = flags["output"]
    if target == "-" or target.startswith("/dev/") or is_remote(target):
        raise UsageError(f"cannot write {target}: only a local file can be mapped")
    refuse_overwriting([target], match([flags["path"]]))
    staged = StagedFile.begin(target, "graph")
    try:
        graph = _graph(flags).data
        with staged.explained(), staged.open() as file:
            graph.write(file)
        staged.publish()
    finally:
        staged.discard()
    say(f"{_size(graph)} written to {target}")


@contextlib.contextmanager
def _as_usage() -> Iterator[None]:
    """Turns a parameter's ValueError into a UsageError. Its message starts with the name of the flag."""
    try:
        yield
    except UsageError:
        raise
    except ValueError as fault:
        raise UsageError(f"--{fault}") from None


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except DataError as fault:
        raise DataError(f"{path}: {fault}") from fault


def _settings(flags: Mapping[str, Any]) -> dict[str, Any]:
    from beamsketch.sampling.finding import Settings

    settings = {name: flags[name] for name in ("error", "confidence", "seed")}
    with _as_usage():
        Settings(**settings)
    return settings


def _input(flags: Mapping[str, Any]) -> tuple["FileOptions", "RowSpec", list[str]]:
    from beamsketch._rows.spec import TYPE_NAMES, RowSpec
    from beamsketch.connectors.files.options import FileOptions

    if click.get_current_context().obj.beam_options:
        raise UsageError("check runs no pipeline, so nothing may follow --")
    header = None if flags["columns"] is None else tuple(flags["columns"].split(","))
    options = FileOptions((flags["path"],), flags["format"], flags["encoding"], flags["delimiter"], header)
    names = [name.strip() for name in flags["column"]]
    readable = names or options.columns or ("source", "target")
    types = {}
    for given in flags["type"]:
        column, _, kind = given.rpartition("=")
        if kind not in TYPE_NAMES:
            raise UsageError(f"--type {given}: write COLUMN=text, COLUMN=int or COLUMN=float")
        if column not in readable:
            raise UsageError(f"--type {given}: this check reads no such column. {suggest(column, readable)}")
        types[column] = kind
    spec = RowSpec((), time_format=flags.get("time_format"), types=types, null_values=flags["null"])
    return options, spec, names


def _graph(flags: Mapping[str, Any]) -> "Opened[Graph]":
    from beamsketch.connectors.files.probed.inputs import open_graph

    return open_graph(*_input(flags))


def _size(graph: "Graph") -> str:
    return f"{graph.vertex_count:,} vertices and {graph.edge_count:,} edges"


def _report(finding: "Finding", opened: "Opened[Any]", size: str, flags: Mapping[str, Any]) -> int:
    if flags["json"]:
        print(json.dumps({**_plain(dataclasses.asdict(finding)), "full_read": opened.full_read}))
        return _STATUS[finding.verdict]
    lines = [f"{finding.verdict}: {finding.meaning}"]
    for name, estimate in finding.estimates.items():
        value, lower, upper = (_figure(figure) for figure in (estimate.value, estimate.lower, estimate.upper))
        lines.append(f"{name}: {value}" + f" (from {lower} to {upper})" * (not estimate.exact))
    for name, parts in _plain(finding.witness or {}).items():
        more = f" and {len(parts) - _MOST_SHOWN:,} more, which --json lists" * (len(parts) > _MOST_SHOWN)
        shown = ", ".join(f"{part!r:.200}" for part in parts[:_MOST_SHOWN])
        lines.append(f"witness {name}{' (counted from 0)' * (name == 'rows')}: {shown}{more}")
    lines.append(f"{finding.probes:,} probes of {size}. {opened.how}")
    print("\n".join(map(printable, lines)))
    return _STATUS[finding.verdict]


def _figure(number: float) -> str:
    return f"{number:,}" if isinstance(number, int) else f"{number:.3g}"


def _plain(value: Any) -> Any:
    """The value as JSON can hold it: as text, if JSON has no such type."""
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
