"""The flags with which `rollup` and `overlap` read a table of another system's sketches."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import click

from beamsketch._errors import UsageError
from beamsketch.cli.console import Invocation
from beamsketch.cli.run import job_settings, run

_Command = TypeVar("_Command", bound=Callable[..., Any])

_FROM_RUN = (
    "time",
    "time_format",
    "since",
    "until",
    "where",
    "null",
    "type",
    "format",
    "table_version",
    "rejects",
    "max_rejects",
)
"""The flags of `run` that apply to such a table, with the same meaning."""
_JOB_KEYS = ("source", "time", "where", "rejects", "max_rejects")
"""What they set."""


def sketch_table_flags(command: _Command) -> _Command:
    options = [option for option in run.params if isinstance(option, click.Option)]
    for option in reversed([option for option in options if option.name in _FROM_RUN]):
        settings = {name: getattr(option, name) for name in ("type", "metavar", "multiple")}
        command = click.option(*option.opts, **settings, help=f"For a table: {option.help}")(command)
    return click.option(
        "--sketch",
        metavar="COLUMN",
        help="Read any table, whose column holds DataSketches or BigQuery sketches.",
    )(command)


def table_settings(flags: Mapping[str, Any], invocation: Invocation) -> dict[str, Any]:
    """The keys `sketch` and `table` of a roll-up."""
    given = {name: flags[name] for name in _FROM_RUN if flags.get(name) not in (None, ())}
    if given and flags["sketch"] is None:
        flag = next(iter(given)).replace("_", "-")
        problem = f"--{flag} is for a table of another system's sketches: name their column with --sketch"
        if flag in ("where", "since", "until"):
            problem += ". To keep only some keys or windows of a roll-up, give --having"
        raise UsageError(problem)
    if flags["sketch"] is None:
        return {}
    unset = {option.name: () if option.multiple else None for option in run.params if option.name}
    settings = job_settings({**unset, **given, "paths": flags["paths"]}, invocation)
    return {"sketch": flags["sketch"], "table": {key: settings[key] for key in _JOB_KEYS if key in settings}}
