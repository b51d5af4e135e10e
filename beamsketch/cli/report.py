"""`beamsketch report`."""

import click

from beamsketch.cli.console import say


@click.command(short_help="Draw result files as one page of charts.")
@click.argument("paths", nargs=-1, required=True, metavar="RESULTS...")
@click.option("-o", "--output", default="report.html", show_default=True, metavar="PATH")
@click.option(
    "--timezone",
    metavar="ZONE",
    help="Show times in this zone. By default the job's, if the results are Parquet, or else UTC.",
)
@click.option("--debug", is_flag=True, help="Show tracebacks.")
def report(paths: tuple[str, ...], output: str, timezone: str | None, debug: bool) -> None:
    """Make one page of charts from result files, folders or globs. It opens offline."""
    from beamsketch.pipelines.report import write_report

    write_report(paths, output, timezone)
    say(f"The report is {output}")
