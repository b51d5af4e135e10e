"""`beamsketch rollup`."""

from typing import Any

import click

from beamsketch.cli import flags as shared
from beamsketch.cli.console import Invocation, say_outcome, watching
from beamsketch.cli.help import SectionedCommand
from beamsketch.cli.process import load_beam
from beamsketch.cli.sketch_table import sketch_table_flags, table_settings


@click.command(cls=SectionedCommand, short_help="Merge stored sketches into coarser windows and fewer keys.")
@click.argument("paths", nargs=-1, required=True, metavar="SKETCHES...")
@shared.group_flags
@sketch_table_flags
@click.option(
    "--metric", multiple=True, metavar="NAME[:COLUMN]", help="Keep only this metric, or name a table's."
)
@click.option(
    "--q",
    multiple=True,
    callback=shared.numbers,
    metavar="X,Y",
    help="The quantiles, by default the stored ones.",
)
@shared.output_flags
@click.pass_obj
def rollup(invocation: Invocation, /, **flags: Any) -> None:
    """Merge the files of --save-sketches into coarser windows and fewer keys.

    \b
      beamsketch rollup 'hourly/*.parquet' --window 1mo --by carrier -o monthly.csv
      beamsketch rollup from-spark/ --sketch users --time day --window 1w

    Without --window or --by, that dimension is merged away.
    """
    from beamsketch.pipelines.job.file import validate
    from beamsketch.pipelines.job.model import Rollup

    job = validate(Rollup, settings_of(flags, invocation))
    with watching(flags["quiet"]) as watch:
        load_beam()
        from beamsketch.pipelines.rollup import run_rollup

        counters = run_rollup(job, watch)
    say_outcome(job, counters, invocation, flags["rejects"], quiet=flags["quiet"])


def settings_of(flags: dict[str, Any], invocation: Invocation) -> dict[str, Any]:
    """The job settings that the flags give, for `rollup` and `overlap`."""
    from beamsketch.pipelines.job.file import overlay

    given = {
        "paths": flags["paths"],
        "window": {"size": flags["window"], "every": flags["every"]},
        "timezone": flags["timezone"],
        "by": shared.names(flags["by"]),
        "metrics": flags["metric"],
        "q": flags.get("q"),
        **shared.outputs_of(flags, invocation, {}),
    }
    return overlay({}, given) | table_settings(flags, invocation)
