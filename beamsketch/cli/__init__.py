"""The `beamsketch` command: argument parsing and printing, nothing else."""

import signal
import sys
import traceback
from collections.abc import Sequence

import click

from beamsketch._errors import DataError, DryRun, UsageError
from beamsketch.cli.check import check
from beamsketch.cli.console import Invocation, quieten_libraries, say
from beamsketch.cli.overlap import overlap
from beamsketch.cli.process import own_the_process
from beamsketch.cli.profile import profile
from beamsketch.cli.report import report
from beamsketch.cli.rollup import rollup
from beamsketch.cli.run import run
from beamsketch.cli.validate import schema, validate


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="beamsketch")
def beamsketch() -> None:
    """Distinct counts, top values, skew and more, per time window and key, with a bound on every answer.

    To see what an input holds, and a first job for it: beamsketch profile INPUT
    """


for _command in (profile, run, validate, schema, rollup, overlap, report, check):
    beamsketch.add_command(_command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Gives the exit status: 1 for bad data or a failed run, 2 for a wrong call."""
    ours = list(sys.argv[1:] if arguments is None else arguments)
    invocation = Invocation()
    if "--" in ours:
        ours, invocation.beam_options = ours[: ours.index("--")], ours[ours.index("--") + 1 :]
    invocation.debug = "--debug" in ours
    if arguments is not None:
        return _attempt(ours, invocation)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Removes partial output, as Ctrl-C does.
    quieten_libraries(invocation.debug)
    status: int | None = None
    own_the_process(lambda: status)
    status = _attempt(ours, invocation)
    return status


def _attempt(ours: list[str], invocation: Invocation) -> int:
    try:
        return beamsketch.main(ours, "beamsketch", standalone_mode=False, obj=invocation) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        say(f"error: {error.format_message()}")
        return 2
    except DryRun as end:
        say(str(end))
        return 0
    except (click.Abort, KeyboardInterrupt):
        say("interrupted")
        return 130
    except Exception as error:
        if invocation.debug:
            for line in traceback.format_exc().splitlines():
                say(line)
        if isinstance(error, UsageError | DataError):
            say(f"error: {error}")
        else:
            last_line = (str(error).strip().splitlines() or [""])[-1]
            say(f"error: the run failed with {type(error).__name__}: {last_line}. --debug shows where")
        return 2 if isinstance(error, UsageError) else 1
