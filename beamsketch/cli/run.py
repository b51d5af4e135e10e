"""`beamsketch run`."""

import re
from typing import Any

import click

from beamsketch._errors import UsageError
from beamsketch._rows.spec import DECIMAL_MARKS
from beamsketch.cli import flags as shared
from beamsketch.cli.console import Invocation, say_outcome, watching
from beamsketch.cli.help import SectionedCommand
from beamsketch.cli.process import load_beam


@click.command(cls=SectionedCommand)
@click.argument("paths", nargs=-1, metavar="[INPUT]...")
@click.option("--config", metavar="JOB", help="A YAML job file. Flags override it.")
@shared.metric_flags
@shared.group_flags
@click.option("--session-gap", metavar="GAP", help="Windows are sessions, ended by a pause this long.")
@click.option("--time", metavar="COLUMN", help="The column of event times, or two as in date,time.")
@click.option(
    "--time-format",
    metavar="FORMAT",
    help="Such as %d/%m/%Y, epoch_s, epoch_ms, day_first or excel. Detected by default.",
)
@click.option("--since", metavar="TIME", help="Use only the event times from this one on.")
@click.option("--until", metavar="TIME", help="Use only the event times before this one.")
@click.option("--where", multiple=True, metavar="SQL", help="Use only the rows for which this is true.")
@click.option("--derive", multiple=True, metavar="NAME=SQL", help="A new column, such as hours=minutes/60.")
@click.option("--explode", multiple=True, metavar="COLUMN", help="Make a row of each item of these lists.")
@click.option("--weight", metavar="COLUMN", help="Count each row this many times.")
@click.option(
    "--weight-decimals",
    type=int,
    metavar="N",
    help="Let weights have N decimal places, as prices do. 0 by default.",
)
@click.option(
    "--decimal-mark",
    type=click.Choice(list(DECIMAL_MARKS)),
    help="Settles a number such as 1,200, which is a bad row by default.",
)
@click.option("--null", multiple=True, metavar="TEXT", help="Text that means a missing value.")
@click.option(
    "--type",
    multiple=True,
    metavar="COLUMN=TYPE",
    help="Read a column as text, int, float, decimal, bool, time or uuid.",
)
@click.option(
    "--format", metavar="FORMAT", help="csv, tsv, jsonl, parquet, avro or log. Detected by default."
)
@click.option(
    "--encoding", metavar="NAME", help="Such as cp1252. By default UTF-8, or UTF-16 if the file shows it."
)
@click.option(
    "--delimiter", metavar="CHARACTER", help="One character, tab or whitespace. Detected by default."
)
@click.option("--columns", metavar="A,B", help="The names of the columns of a file with no header.")
@click.option(
    "--table-version",
    type=int,
    metavar="N",
    help="An earlier version of a Delta table, or an Iceberg snapshot. By default the current one.",
)
@click.option(
    "--rejects", metavar="PATH", help="Write bad rows here and go on. By default the first one stops a batch."
)
@click.option("--max-rejects", metavar="N|P%", help="Go on past bad rows, but fail beyond this many.")
@click.option("--verify", is_flag=True, help="Read the data again to prove top lists and majorities.")
@click.option("--follow", is_flag=True, help="Go on reading new files in a folder or glob.")
@click.option(
    "--start", metavar="WHERE", help="Begin a Kafka topic at earliest (the default), latest or a time."
)
@click.option(
    "--readers",
    type=int,
    metavar="N",
    help="How many workers share a Kafka topic. By default 1, or a Flink cluster's parallelism.",
)
@click.option("--consumer-group", metavar="NAME", help="Commit offsets to it, for lag monitors.")
@click.option("--schema-registry", metavar="URL", help="Read Avro, Protobuf and JSON Schema messages.")
@click.option("--max-delay", metavar="TIME", help="How far out of order rows may be. 5s by default.")
@click.option(
    "--early",
    metavar="TIME",
    help="Give running results this often. By default every 10s without windows, else never.",
)
@click.option(
    "--lateness", metavar="TIME", help="Let late rows correct a window for this long, 0s by default."
)
@click.option("--idle-after", metavar="TIME", help="Stop waiting for an empty partition. 10s by default.")
@click.option("--stop-after-idle", metavar="TIME", help="Close all windows and end once nothing comes.")
@click.option(
    "--shards",
    type=int,
    metavar="N",
    help="How many workers can merge at once. By default 1, more on a Flink cluster, and 16 for Pub/Sub.",
)
@shared.output_flags
@click.pass_obj
def run(invocation: Invocation, /, **flags: Any) -> None:
    """Compute metrics over files or a stream.

    INPUT is a file, a folder, a glob, a lake table, - for standard input, or kafka://host:port/topic.
    Flags for metrics may be repeated. `--count '*'` counts rows, and `--distinct a,b` pairs.

    \b
      beamsketch run logs.csv --time at --window 1d --by country --distinct user
    """
    from beamsketch.pipelines.job.checks import check_job
    from beamsketch.pipelines.job.file import validate
    from beamsketch.pipelines.job.model import Job

    job = validate(Job, job_settings(flags, invocation), flags["config"])
    check_job(job)
    is_live = job.source.kind != "files"
    # Beam takes seconds to import, so everything that can be checked without it comes first.
    with watching(flags["quiet"], progress=not is_live) as watch:
        is_local = not (is_live or job.runner or job.beam_options)
        written = [*(sink.path for sink in job.sinks), job.export_bigquery or ""]
        load_beam(needs_google_cloud=not is_local or any("://" in path for path in written))
        if is_live:
            from beamsketch.pipelines.stream import run_stream

            counters = run_stream(job)
        else:
            from beamsketch.pipelines.batch import run_batch

            counters = run_batch(job, watch, [flags["config"]] if flags["config"] else [])
    say_outcome(job, counters, invocation, job.rejects, quiet=flags["quiet"])


def job_settings(flags: dict[str, Any], invocation: Invocation) -> dict[str, Any]:
    from beamsketch.pipelines.job.file import overlay, read_job_file, with_parameters

    if not flags["paths"] and not flags["config"]:
        raise UsageError("name an input, or a job file with --config")
    settings = read_job_file(flags["config"]) if flags["config"] else {}
    if isinstance(window := settings.get("window"), dict):
        # --window replaces the job file's sessions, and --session-gap its fixed or sliding windows.
        replaced = ["session_gap"] * bool(flags["window"]) + ["size", "every"] * bool(flags["session_gap"])
        settings["window"] = {key: value for key, value in window.items() if key not in replaced}
    given = {
        "source": {
            "path": flags["paths"],
            "columns": flags["columns"] and shared.names([flags["columns"]]),
            "null_values": flags["null"],
            "types": dict(map(_cast, flags["type"])),
            **{
                name: flags[name]
                for name in ("format", "encoding", "delimiter", "start", "idle_after", "stop_after_idle")
            },
            **{name: flags[name] for name in ("decimal_mark", "table_version", "readers", "consumer_group")},
            "schema_registry": flags["schema_registry"],
            "follow": flags["follow"] or None,
            **shared.kafka_settings(flags),
        },
        "time": {
            "column": flags["time"],
            "format": flags["time_format"],
            **{name: flags[name] for name in ("timezone", "since", "until", "max_delay")},
        },
        "window": {
            "size": flags["window"],
            **{name: flags[name] for name in ("every", "session_gap", "early", "lateness")},
        },
        "by": shared.names(flags["by"]),
        "where": _all_true(flags["where"]),
        "derive": _derived(flags["derive"]),
        "explode": shared.names(flags["explode"]),
        "weight": flags["weight"],
        "weight_decimals": flags["weight_decimals"],
        "shards": flags["shards"],
        "metrics": shared.metrics_of(flags),
        "rejects": flags["rejects"],
        "max_rejects": flags["max_rejects"],
        "verify": flags["verify"] or None,
        **shared.outputs_of(flags, invocation, settings),
    }
    settings = overlay(settings, given)
    settings["metrics"] = with_parameters(settings.get("metrics", []), shared.parameters_of(flags))
    return settings


def _all_true(conditions: tuple[str, ...]) -> str | None:
    return (
        " AND ".join(f"({each})" for each in conditions)
        if len(conditions) > 1
        else next(iter(conditions), None)
    )


def _derived(given: tuple[str, ...]) -> dict[str, str]:
    derived = {}
    for each in given:
        name, equals, sql = (part.strip() for part in each.partition("="))
        if not equals or not re.fullmatch(r"[\w .-]+", name):
            raise UsageError(f"--derive needs a name and its SQL, such as hours=minutes/60, not {each!r}")
        if name in derived:
            raise UsageError(f"the column {name!r} is derived twice")
        derived[name] = sql
    return derived


def _cast(given: str) -> tuple[str, str]:
    column, equals, type_name = given.rpartition("=")
    if not equals:
        raise UsageError(f"--type needs a column and a type, such as --type user=int, not {given!r}")
    return column, type_name
