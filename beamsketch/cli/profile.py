"""`beamsketch profile`."""

import shutil
import sys
from typing import Any

import click

from beamsketch._errors import UsageError
from beamsketch.cli.console import Invocation, closing_summary, name_reports, say, watching
from beamsketch.cli.help import SectionedCommand
from beamsketch.cli.process import load_beam
from beamsketch.cli.run import job_settings, run
from beamsketch.connectors.files.output.formats import STANDARD_OUTPUT

_MESSAGES = 10_000
_FROM_RUN = {
    *("where", "explode", "null", "type", "timezone", "time_format", "decimal_mark"),
    *("format", "encoding", "delimiter", "columns", "table_version", "max_rejects"),
    *("schema_registry", "kafka_setting", "kafka_secret"),
    *("output", "output_format", "runner", "quiet", "debug"),
}
"""The flags of `run` that a profile takes too, with the same meaning."""


@click.command(
    cls=SectionedCommand,
    params=[flag for flag in run.params if flag.name in _FROM_RUN],
    short_help="Show every column of an input, and a job to start from.",
)
@click.argument("paths", nargs=-1, required=True, metavar="INPUT...")
@click.option("--rejects", metavar="PATH", help="Write bad rows here. By default they are only counted.")
@click.option(
    "--messages",
    type=int,
    metavar="N",
    help=f"How many of a topic's latest messages to read, {_MESSAGES} by default.",
)
@click.pass_obj
def profile(invocation: Invocation, /, **flags: Any) -> None:
    """Read an input once, and show each column's type, nulls, distinct count, top values and range.

    It warns of what would trip a job, and ends with a `run` command for this input. INPUT is a file, a
    folder, a glob, a lake table, - for standard input, or kafka://host:port/topic.

    \b
      beamsketch profile flights.csv
      beamsketch profile 'logs/*.gz' -o profile.html
    """
    from beamsketch.pipelines.job.file import validate
    from beamsketch.pipelines.job.model import Job
    from beamsketch.pipelines.profile.settings import row_spec

    unset = {flag.name: () if flag.multiple else None for flag in run.params if flag.name}
    job = validate(Job, job_settings(unset | flags, invocation))
    row_spec(job)
    if flags["messages"] is not None and flags["messages"] < 1:
        raise UsageError(f"the number of messages is 1 or more, not {flags['messages']}")
    if flags["messages"] is not None and job.source.kind != "kafka":
        raise UsageError("--messages is for a Kafka topic, and files are read whole")
    tables = [sink for sink in job.sinks if sink.path == STANDARD_OUTPUT and sink.format in (None, "table")]
    is_printed = bool(tables) or not job.sinks
    if is_printed and sys.stdout is None:
        raise UsageError("standard output is closed: name a file with -o")
    job = job.model_copy(update={"sinks": tuple(sink for sink in job.sinks if sink not in tables)})
    with watching(flags["quiet"], progress=job.source.kind == "files") as watch:
        is_local = not (job.runner or job.beam_options or any("://" in sink.path for sink in job.sinks))
        load_beam(needs_google_cloud=not is_local)
        from beamsketch.cli.profile_text import ProfileText
        from beamsketch.pipelines.profile.pipeline import run_profile

        rows, counters = run_profile(job, watch, messages=flags["messages"] or _MESSAGES)
    text = ProfileText(rows, job, invocation.beam_options)
    if not flags["quiet"]:
        say(closing_summary(counters, invocation, job.rejects))
        name_reports(job)
    if is_printed:
        encoding = sys.stdout.encoding or "utf-8"
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 120
        page = "\n".join(text.lines(width))
        click.echo(page.encode(encoding, "backslashreplace").decode(encoding))
        return
    for warning in text.warnings:
        say(f"warning: {warning}")
    if not flags["quiet"]:
        say(f"A job to start from: {text.command}")
