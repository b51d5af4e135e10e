"""`beamsketch validate` and `beamsketch schema`."""

import json

import click

from beamsketch._errors import printable


@click.command(short_help="Check a job file, and say what each metric will cost.")
@click.argument("path", metavar="JOB")
@click.option(
    "--input", "with_input", is_flag=True, help="Also see that the files are there and have the columns."
)
@click.option("--debug", is_flag=True, help="Show tracebacks.")
def validate(path: str, with_input: bool, debug: bool) -> None:
    """Check a job file without running it, and say what each metric will cost and give."""
    from beamsketch.pipelines.job import file
    from beamsketch.pipelines.job.checks import check_input, check_job
    from beamsketch.pipelines.job.model import Job

    job = file.validate(Job, file.read_job_file(path), path)
    summary = check_job(job)
    seen = (
        f"Its input, of {check_input(job):,} bytes, has its columns."
        if with_input
        else "Its input was not looked at."
    )
    lines = [f"{path} is valid. {seen}", "", "For each window and key, in memory at most:"]
    for metric in summary.metrics:
        size, answer, plus = metric.empty._promise()
        cost = f"{size:,} bytes" + f", plus {plus}" * bool(plus) if size else f"{plus}"
        lines += [f"  {metric.name} of {metric.column}: {cost}", f"    {answer}"]
    click.echo("\n".join(map(printable, lines)))


@click.command()
def schema() -> None:
    """Print the JSON Schema of job files, for an editor."""
    from beamsketch.pipelines.job.schema import job_schema

    click.echo(json.dumps(job_schema(), indent=1))
