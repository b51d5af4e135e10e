"""`beamsketch overlap`."""

from typing import Any

import click

from beamsketch.cli import flags as shared
from beamsketch.cli.console import Invocation, say_outcome, watching
from beamsketch.cli.help import SectionedCommand
from beamsketch.cli.rollup import settings_of
from beamsketch.cli.sketch_table import sketch_table_flags


@click.command(cls=SectionedCommand, short_help="Compare stored sketches between windows or keys.")
@click.argument("paths", nargs=-1, required=True, metavar="SKETCHES...")
@shared.group_flags
@sketch_table_flags
@click.option("--between", metavar="COLUMN", help="Compare each pair of this key's values, not the windows.")
@click.option("--metric", multiple=True, metavar="NAME[:COLUMN]", help="Compare only this set or f2 metric.")
@shared.result_flags
@click.pass_obj
def overlap(invocation: Invocation, /, **flags: Any) -> None:
    """Compare stored --set or --f2 metrics: each window with the one before, or each pair of keys.

    \b
      beamsketch overlap daily.parquet --window 1w          # Who came back this week?
      beamsketch overlap daily.parquet --between country    # Which countries share users?

    `item` names the other side, and `verdict` the measure. For a set it is both, only_here, only_there,
    either or jaccard. For f2 it is join: the number of rows in a join of the two sides.
    """
    from beamsketch.pipelines.job.file import validate
    from beamsketch.pipelines.job.model import Overlap

    job = validate(Overlap, {**settings_of(flags, invocation), "between": flags["between"]})
    job.check()
    with watching(flags["quiet"]) as watch:
        from beamsketch.pipelines.overlap import run_overlap

        counters = run_overlap(job, watch)
    say_outcome(job, counters, invocation, flags["rejects"], quiet=flags["quiet"])
