"""What the command says on standard error: messages, progress and the closing summary."""

import contextlib
import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from beamsketch._engine.unproven import unproven_notes
from beamsketch._errors import printable
from beamsketch._kernels import jit
from beamsketch._rows.reject_limit import commonest
from beamsketch._rows.run_counters import has_many_rejects, reasons_in, warnings_in
from beamsketch.connectors.files.output.formats import REPORT, named_format
from beamsketch.connectors.progress import ProgressReporter

if TYPE_CHECKING:
    from beamsketch.pipelines.job.model import OutputSettings


@dataclass
class Invocation:
    beam_options: list[str] = field(default_factory=list)
    """What followed `--`."""
    debug: bool = False
    started: float = field(default_factory=time.monotonic)


def say(message: str) -> None:
    """Prints to standard error. If that is closed, the message is dropped and the run goes on."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(printable(message), file=sys.stderr, flush=True)


def quieten_libraries(debug: bool) -> None:
    """Without --debug, hides Beam's logs: a traceback for each failure, and advice for pipeline authors."""
    logging.basicConfig(level=logging.INFO if debug else logging.CRITICAL)
    if not debug:
        logging.getLogger().handlers[0].setLevel(logging.CRITICAL)
        warnings.simplefilter("ignore")
        threading.excepthook = lambda _: None  # Beam's threads raise whenever a runner is stopped.
        ours = logging.getLogger("beamsketch")
        ours.setLevel(logging.WARNING)
        ours.addHandler(_StderrHandler())


class _StderrHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._warnings: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self._warnings:
            say(message)
        if message.startswith("warning: "):  # Each of a stream's workers finds it anew.
            self._warnings.add(message)


@contextlib.contextmanager
def watching(quiet: bool, *, progress: bool = True) -> Iterator[ProgressReporter]:
    """Shows progress if standard error is a terminal."""

    def explain_wait() -> None:
        if explain_wait in jit.before_compiling:
            jit.before_compiling.remove(explain_wait)
            say("Compiling the kernels that this job uses. Later runs will find them ready.")

    with contextlib.ExitStack() as stack:
        stack.callback(jit.before_compiling.clear)
        if not quiet:
            jit.before_compiling.append(explain_wait)
        if quiet or not progress or sys.stderr is None or not sys.stderr.isatty():
            yield ProgressReporter()
            return
        from rich import progress as bars
        from rich.console import Console

        columns = (
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.DownloadColumn(),
            bars.TimeRemainingColumn(),
        )
        bar = bars.Progress(
            "{task.description}",
            *columns,
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        stack.enter_context(bar)
        task = bar.add_task("Starting", total=None)

        def advance(size: int) -> None:
            bar.advance(task, size)
            if bar.finished:
                bar.update(task, description="Merging")

        yield ProgressReporter(
            lambda total: bar.update(task, total=total, description="Reading"), advance, bar.stop
        )


def say_outcome(
    outputs: "OutputSettings",
    counters: Mapping[str, int],
    invocation: Invocation,
    rejects: str | None,
    *,
    quiet: bool,
) -> None:
    """What a job says when it has ended. Warnings are shown even if it is `quiet`."""
    if not quiet:
        for line in (closing_summary(counters, invocation, rejects), *unproven_notes(counters)):
            say(line)
        name_reports(outputs)
    for warning in warnings_in(counters, rejects):
        say(f"warning: {warning}")


def name_reports(outputs: "OutputSettings") -> None:
    for sink in outputs.sinks:
        if (sink.format or named_format(sink.path)) == REPORT:
            say(f"The report is {sink.path if '://' in sink.path else os.path.normpath(sink.path)}")


_LOSSES = {
    "rows_lost": "rows were deleted from Kafka before they were read",
    "partitions_reset": "Kafka partitions were replaced or cut short, so rows may be missing or repeated",
    "result_rows_left_out": "result rows were left out by a sink",
}


def closing_summary(counters: Mapping[str, int], invocation: Invocation, rejects: str | None = None) -> str:
    if not counters:
        return "Done. The runner reported no counts."
    parts = []
    if "sketches_read" in counters:
        parts.append(f"{counters['sketches_read']:,} sketches read")
    else:
        read, used, rejected = (counters.get(f"rows_{name}", 0) for name in ("read", "used", "rejected"))
        filtered = f"{rows:,} filtered + " if (rows := counters.get("rows_filtered")) is not None else ""
        parts.append(
            f"{read:,} rows read = {used:,} used + {filtered}{rejected:,} rejected"
            + f" (see {rejects})" * bool(rejected and rejects)
        )
    if too_late := counters.get("rows_too_late"):
        parts.append(f"{too_late:,} of those used were too late for their windows")
    parts += [f"{counters[name]:,} {text}" for name, text in _LOSSES.items() if counters.get(name)]
    parts.append(
        f"{counters.get('result_rows', 0):,} result rows in {time.monotonic() - invocation.started:.1f} s"
    )
    # Where many rows are rejected, a warning gives the reasons.
    reasons = {} if has_many_rejects(counters) else reasons_in(counters)
    return "; ".join(parts) + (f". {commonest(reasons)}" if reasons else "")
