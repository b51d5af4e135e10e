"""The flags that several commands share, and those that follow from the registered sketches."""

import inspect
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import click

from beamsketch._errors import UsageError
from beamsketch.cli.console import Invocation
from beamsketch.connectors.files.output.formats import FORMATS, STANDARD_OUTPUT, named_format
from beamsketch.connectors.kafka.options import SCHEME
from beamsketch.sketches.base import KINDS

_Command = TypeVar("_Command", bound=Callable[..., Any])

_PARAMETER_HELP = {
    "precision": "2^N registers, from 4 to 24; 14 by default, and 15 for hll_count",
    "error": "The relative error to stay within; 0.05 by default for f2 and approx_count",
    "confidence": "How often the bounds hold, 0.95 by default",
    "capacity": "How many counters, sampled values or faulty ids to hold. By default: top 1024 or 10 times "
    "--k, majority 256, missing 1000, entropy and moment 12288, set 16384, rare 32768",
    "k": "How many items to list, 10 by default",
    "share": "List every item with at least this share",
    "p": "The power, any number above 0",
    "at_most": "How often a rare value may occur, 1 by default",
    "examples": "How many rare values to list, 5 by default",
    "q": "The quantiles, 0.5,0.9,0.99 by default",
    "max_bytes": "The most that a stored sketch takes, 20000 by default",
    "first": "The first id, by default the least seen",
    "last": "The last id, by default the greatest seen",
    "deletions": "Let a negative --weight take back a value, or delete an edge",
    "rounds": "With --deletions, how many tries each component gets at finding an edge, 10 by default",
    "edges_per_vertex": "With --deletions, list the edges up to this density, 400 by default, and sketch "
    "them above it",
    "seed": "The seed of the hash, 9001 by default",
}


def _all_of(options: Iterable[Callable[[Any], Any]]) -> Callable[[_Command], _Command]:
    def decorate(command: _Command) -> _Command:
        for option in reversed(list(options)):
            command = option(command)
        return command

    return decorate


def names(given: Iterable[str]) -> list[str]:
    """A flag for columns may be repeated, or list them with commas."""
    return [name.strip() for each in given for name in each.split(",")]


def numbers(context: click.Context, flag: click.Parameter, given: Iterable[str]) -> list[float] | None:
    """The callback of a flag for numbers, which may be repeated, or list them with commas."""
    texts: list[Any] = names(given)
    return [click.FLOAT.convert(text, flag, context) for text in texts] or None


def _parameters() -> dict[str, tuple[type, list[str]]]:
    """The type of each parameter of any sketch, and the kinds that take it."""
    found: dict[str, tuple[type, list[str]]] = {}
    for kind, sketch in KINDS.items():
        for name, parameter in inspect.signature(sketch).parameters.items():
            plain = (typing.get_args(parameter.annotation) or [parameter.annotation])[0]
            found.setdefault(name, (plain, []))[1].append(kind)
    return found


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _parameter_option(name: str, plain: type, kinds: list[str]) -> Any:
    text = f"{_PARAMETER_HELP.get(name, name.capitalize())}." + f" For {', '.join(kinds)}." * (
        len(kinds) < len(KINDS)
    )
    if plain is bool:
        return click.option(_flag(name), name, is_flag=True, default=None, help=text)
    if plain == Sequence[float]:
        return click.option(_flag(name), name, multiple=True, callback=numbers, metavar="X,Y", help=text)
    return click.option(_flag(name), name, type=plain, metavar="N" if plain is int else "X", help=text)


metric_flags = _all_of(
    [
        *(
            click.option(_flag(kind), kind, multiple=True, metavar="COLUMN", help=sketch._question)
            for kind, sketch in sorted(KINDS.items())
        ),
        *(_parameter_option(name, *about) for name, about in sorted(_parameters().items())),
    ]
)


def metrics_of(flags: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The metrics that the flags ask for, in the order in which their kinds were first named."""
    return [
        {"kind": kind, "column": names([columns])}
        for kind in flags
        if kind in KINDS
        for columns in flags[kind]
    ]


def parameters_of(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {name: flags[name] for name in _parameters() if flags[name] is not None}


group_flags = _all_of(
    [
        click.option("--by", multiple=True, metavar="COLUMN", help="Answer for each value of this column."),
        click.option("--window", metavar="SIZE", help="Answer for each window: 30s, 10m, 1h, 1d, 1w, 1mo."),
        click.option(
            "--every",
            metavar="STEP",
            help="Slide the window by this much. By default windows do not overlap.",
        ),
        click.option(
            "--timezone",
            metavar="ZONE",
            help="Of times with no offset, and of days, weeks and months. UTC by default.",
        ),
    ]
)

result_flags = _all_of(
    [
        click.option(
            "-o",
            "--output",
            multiple=True,
            metavar="PATH",
            help="A .csv, .tsv, .jsonl, .parquet or .html file, a folder/, or a "
            "Kafka, SQL or BigQuery URL. By default a table is printed.",
        ),
        click.option(
            "--output-format",
            type=click.Choice(FORMATS),
            help="For standard output, where table is the default, and for a path whose name does not tell.",
        ),
        click.option(
            "--kafka-setting", multiple=True, metavar="NAME=VALUE", help="Such as security.protocol=SASL_SSL."
        ),
        click.option(
            "--kafka-secret",
            multiple=True,
            metavar="NAME=VARIABLE",
            help="A setting whose value is in the environment.",
        ),
        click.option(
            "--runner",
            metavar="NAME",
            help="A Beam runner. By default files are read in this process, a stream on Prism, and "
            "Pub/Sub on Dataflow. What follows -- goes to Beam.",
        ),
        click.option("-q", "--quiet", is_flag=True, help="No progress and no closing summary."),
        click.option("--debug", is_flag=True, help="Show Beam's log, and tracebacks."),
    ]
)

output_flags = _all_of(
    [
        click.option(
            "--order-by",
            metavar="METRIC",
            help="Rank the keys of each window, largest first. By default --limit ranks by the first metric.",
        ),
        click.option("--ascending", is_flag=True, default=None, help="Rank the smallest first."),
        click.option("--limit", type=int, metavar="N", help="Keep this many keys of each window."),
        click.option(
            "--having", metavar="SQL", help="Keep the keys whose metrics meet this, such as 'count > 9'."
        ),
        click.option(
            "--wide", is_flag=True, help="One row for each window and key, with columns for each metric."
        ),
        click.option(
            "--save-sketches", metavar="PATH", help="Store the sketches in a Parquet file, to roll up later."
        ),
        click.option(
            "--export-datasketches",
            metavar="PATH",
            help="Write distinct metrics as Apache DataSketches HLL, and set metrics as Theta.",
        ),
        click.option(
            "--export-bigquery",
            metavar="PATH",
            help="Write hll_count metrics as BigQuery's sketches, to a file or a bigquery:// table.",
        ),
        result_flags,
    ]
)


def kafka_settings(flags: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """The client settings and secrets for each Kafka source, and for each Kafka sink given by a flag."""
    if not all("=" in given for given in (*flags["kafka_setting"], *flags["kafka_secret"])):
        raise UsageError("--kafka-setting takes NAME=VALUE, and --kafka-secret NAME=VARIABLE")
    return {
        f"{kind}s": dict(given.split("=", 1) for given in flags[f"kafka_{kind}"])
        for kind in ("setting", "secret")
    }


def outputs_of(
    flags: Mapping[str, Any], invocation: Invocation, from_file: Mapping[str, Any]
) -> dict[str, Any]:
    format = flags["output_format"]
    paths = flags["output"] or ([STANDARD_OUTPUT] if format else [])
    if format and all(named_format(path) not in (None, format) for path in paths):
        raise UsageError(f"--output-format {format} disagrees with the name {paths[0]}")
    earlier = from_file.get("beam_options", [])
    sinks: list[Any] = [
        {
            "path": path,
            "format": named_format(path) or format,
            **(kafka_settings(flags) if path.startswith(SCHEME) else {}),
        }
        for path in paths
    ]
    # It also applies to the job file's sinks, and to the table that is printed without any.
    if flags.get("wide"):
        given = sinks or from_file.get("sinks") or [{"path": STANDARD_OUTPUT}]
        listed = given if isinstance(given, list) else [given]
        sinks = [{**sink, "wide": True} if isinstance(sink, Mapping) else sink for sink in listed]
    return {
        "sinks": sinks,
        **{name: flags.get(name) for name in ("order_by", "ascending", "limit", "having")},
        "beam_options": [*(earlier if isinstance(earlier, list) else [earlier]), *invocation.beam_options],
        **{name: flags.get(name) for name in ("save_sketches", "export_datasketches", "export_bigquery")},
        "runner": flags["runner"],
    }
