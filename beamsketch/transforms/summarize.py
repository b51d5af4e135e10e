"""Several metrics in one pass, per key and window."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import apache_beam as beam

from beamsketch._engine.description import Content, Description
from beamsketch._engine.metrics import parse_metrics, with_weight_decimals
from beamsketch._engine.provenance import Provenance
from beamsketch._engine.result_choice import ResultChoice
from beamsketch._engine.schedule import Schedule, optional_micros
from beamsketch._engine.summary import Summary, parse_keys
from beamsketch._engine.windows import Given, merges, sliding_signature
from beamsketch._errors import UsageError
from beamsketch._rows.reject_limit import RejectLimit
from beamsketch._rows.selection import parse_selection
from beamsketch._rows.times import SMALL_ARE_SECONDS, checked_format
from beamsketch._rows.zones import SECOND
from beamsketch.sketches.other_systems.exports import require_exportable
from beamsketch.transforms.arrow_batches import ArrowBatch
from beamsketch.transforms.choose import ChooseResults
from beamsketch.transforms.input_checks import InputChecks
from beamsketch.transforms.intake import REJECTS, BuildPartials, OnBadRow, ReportUnread
from beamsketch.transforms.live import FirePanes, fingerprint
from beamsketch.transforms.local_shuffle import local_store
from beamsketch.transforms.present import RowForm, checked_output, described, present
from beamsketch.transforms.schemas import key_fields, key_types
from beamsketch.transforms.shuffle import Carrier, MergePartials, Partial
from beamsketch.transforms.sources import introduce, source_of
from beamsketch.transforms.verify import Verify
from beamsketch.transforms.windowing import (
    inherited_windows,
    into_global_window,
    parse_beam_windows,
    to_window_fn,
)


class _FromRows(beam.PTransform):
    _content: ClassVar[Content]

    def __init__(
        self,
        metrics: Sequence[Mapping[str, Any]],
        *,
        by: str | Sequence[str] | None = None,
        time: str | Sequence[str] | None = None,
        window: Any = None,
        every: Any = None,
        session_gap: Any = None,
        weight: str | None = None,
        weight_decimals: int = 0,
        timezone: str = "UTC",
        time_format: str | None = None,
        types: Mapping[str, str] | None = None,
        null_values: Sequence[str] = (),
        decimal_mark: str | None = None,
        where: str | None = None,
        derive: Mapping[str, str] | None = None,
        explode: str | Sequence[str] | None = None,
        since: Any = None,
        until: Any = None,
        verify: bool = False,
        order_by: str | None = None,
        ascending: bool = False,
        limit: int | None = None,
        having: str | None = None,
        skip_bad_rows: bool = False,
        max_rejects: int | str | None = None,
        output: str = "rows",
        rejects: bool = False,
        save_sketches: bool = False,
        export_datasketches: bool = False,
        export_bigquery: bool = False,
        early: Any = None,
        lateness: Any = None,
        max_delay: Any = None,
        shards: int = 16,
    ) -> None:
        super().__init__()
        self._inherits = window is None and session_gap is None
        self._summary = Summary(
            with_weight_decimals(parse_metrics(metrics), weight, weight_decimals),
            parse_keys(by),
            parse_beam_windows(window, every, session_gap, timezone),
            parse_selection(
                where=where, derive=derive, explode=explode, since=since, until=until, timezone=timezone
            ),
        )
        self._spec = self._summary.row_spec(
            time=time,
            time_format=checked_format(time_format),
            timezone=timezone,
            weight=weight,
            types=types or {},
            null_values=[null_values] if isinstance(null_values, str) else null_values,
            decimal_mark=decimal_mark,
        )
        self._verify = verify
        self._output = checked_output(output)
        self._choice = ResultChoice.parse(order_by, ascending, limit, having)
        if self._choice is not None and self._content != "results":
            raise UsageError(
                "stored sketches keep all keys: rank and filter in Summarize or ExtractEstimates"
            )
        reject_limit = None if max_rejects is None else RejectLimit.parse(max_rejects)
        self._checks = InputChecks(self._spec, reject_limit)
        self._write_rejects: Callable[[Any], Sequence[Any]] | None = None
        skips = skip_bad_rows or reject_limit is not None
        self._on_bad_row: OnBadRow = "output" if rejects else "skip" if skips else "fail"
        asked: dict[Content, bool] = {
            "sketches": save_sketches,
            "datasketches": export_datasketches,
            "bigquery": export_bigquery,
            "rejects": rejects,
        }
        for content, given in asked.items():
            if not isinstance(given, bool):
                raise UsageError(f"ask for {content} with True, not {given!r}, and give them to WriteResults")
        self._further = [content for content, given in asked.items() if given]
        for system in ("datasketches", "bigquery"):
            if system in self._further:
                require_exportable((metric.empty for metric in self._summary.metrics), system)
        if verify and self._content != "results":
            raise UsageError("`verify` makes results exact, and leaves sketches as they are: use Summarize")
        self._lateness = optional_micros(lateness, "lateness")
        self._schedule = Schedule(
            self._summary.windows,
            early=optional_micros(early, "early", allow_zero=False),
            delay=optional_micros(max_delay, "max_delay") or 0,
            shards=shards,
        )

    def _for_command(self, write_rejects: Callable[[Any], Sequence[Any]]) -> Self:
        """Leaves a bounded job's warnings to its launcher, and writes its rejects before it can fail.

        `write_rejects` takes the rejects, and gives PCollections that are complete once they are written.
        """
        self._checks = replace(self._checks, logs=False)
        self._write_rejects = write_rejects
        return self

    def expand(self, rows: Any) -> Any:
        if self._checks.limit is not None and not rows.is_bounded:
            raise UsageError("`max_rejects` judges the whole input, and a stream has no end")
        if self._verify and not rows.is_bounded:
            raise UsageError("`verify` reads the input twice, which a stream does not allow")
        summary, spec, source = self._summary, self._spec, source_of(rows)
        if self._inherits:
            summary = replace(summary, windows=inherited_windows(rows.windowing.windowfn))
        if source is None:  # Beam's own times are seconds. In a file, a small number may be anything.
            spec = replace(spec, time_format=spec.time_format or SMALL_ARE_SECONDS)
        else:
            introduce(spec, source)
        description = replace(
            _describe(summary, spec.weight, source, is_bounded=rows.is_bounded),
            provenance=Provenance.of_rows(
                summary, source.paths if source else (), spec.timezone, self._choice
            ),
        )

        to = Carrier(local_store(rows.pipeline)) if rows.is_bounded else self._schedule.shards
        build = BuildPartials(summary, spec, self._on_bad_row, to)
        partials, outputs = self._partials(rows, into_global_window(build, summary.windows))
        lag, schedule = 0, None
        if rows.is_bounded:
            if self._checks.limit is not None and isinstance(to, Carrier):
                partials = self._with_all_rejects(rows, partials, outputs, ReportUnread(summary, to))
            states = partials | MergePartials(description, summary.windows, self._checks)
        else:
            lateness = rows.windowing.allowed_lateness.micros if self._lateness is None else self._lateness
            schedule = replace(self._schedule, windows=summary.windows, lateness=lateness)
            stamped = source is not None and source.stamps_watermark
            states = partials | FirePanes(summary, description, schedule, stamped=stamped)
            # So that a later grouping step takes the panes that come after the watermark.
            lag = lateness + schedule.delay + SECOND * merges(summary.windows)

        form = self._row_form(rows, summary, lag)
        for content in dict.fromkeys((self._content, *self._further)):
            if content == "rejects":
                described(outputs[content], content, description)
            elif content == "results":
                results = (states, rows) | Verify(summary, spec) if self._verify else states
                if self._choice is not None:
                    results |= ChooseResults(self._choice, description, schedule)
                outputs[content] = present(results, content, description, form)
            else:
                outputs[content] = present(states, content, description, form)
        return outputs if self._further else outputs[self._content]

    def _partials(self, rows: Any, build: Any) -> tuple[Any, dict[str, Any]]:
        """The partial states, and any rejects. Savepoints hold the labels and the tags of both forms."""
        build = build.with_output_types(Partial if rows.is_bounded else tuple[int, bytes])
        if self._on_bad_row != "output":
            return rows | "BuildPartials" >> build, {}
        build.label = "ParDo(_BuildPartials)"
        built = rows | "BuildPartials" >> build.with_outputs(REJECTS, main="packs")
        built[REJECTS].element_type = ArrowBatch
        return built.packs, {"rejects": built[REJECTS]}

    def _with_all_rejects(
        self, rows: Any, partials: Any, outputs: dict[str, Any], report: ReportUnread
    ) -> Any:
        """The partials with a report of the source's own rejects. They wait for the rejects to be written."""
        parts = [partials]
        if (unread := getattr(rows, "beamsketch_rejects", None)) is not None:
            parts.append(unread | "ReportUnread" >> beam.ParDo(report).with_output_types(Partial))
        if self._write_rejects is not None and REJECTS in outputs:
            for number, written in enumerate(self._write_rejects(outputs[REJECTS])):
                nothing = beam.FlatMap(lambda _: ()).with_output_types(Partial)
                parts.append(written | f"AfterRejects{number}" >> nothing)
        return parts | "WithRejects" >> beam.Flatten() if len(parts) > 1 else partials

    def _row_form(self, rows: Any, summary: Summary, lateness_micros: int) -> RowForm | None:
        if self._output == "arrow":
            return None
        derived = [name for name in summary.by if not summary.selection.is_as_in_source(name)]
        types = key_types(rows, summary.by, self._spec.types, derived)
        keys = dict(zip(key_fields(summary.by), types, strict=True))
        window_fn = (
            rows.windowing.windowfn if isinstance(summary.windows, Given) else to_window_fn(summary.windows)
        )
        return RowForm(keys, window_fn, lateness_micros)

    def display_data(self) -> dict[str, Any]:
        metrics = (f"{metric.name} of {metric.column}: {metric.empty!r}" for metric in self._summary.metrics)
        return {
            "metrics": "; ".join(metrics),
            "by": ", ".join(self._summary.by),
            "windows": repr(self._summary.windows),
        }


def _describe(summary: Summary, weight: str | None, source: Any, *, is_bounded: bool) -> Description:
    metrics = {metric.label: metric.empty for metric in summary.metrics}
    description = Description(
        summary.by, metrics, weight, sliding_signature(summary.windows), sessions=merges(summary.windows)
    )
    description = replace(description, definitions=summary.definitions(weight))
    if is_bounded:
        inputs, selection = (source and source.inputs) or "", summary.selection
        # Runs over different times of the same files count different rows.
        span = repr((selection.since, selection.until)) if inputs and selection.has_range else ""
        return replace(description, inputs=inputs + span)
    # The same for a job that is resumed or run again, whose panes then replace the earlier ones in a roll-up.
    name = repr([[] if source is None else list(source.paths), fingerprint(summary, 0)])
    return replace(description, stream=hashlib.blake2b(name.encode(), digest_size=12).hexdigest())


class Summarize(_FromRows):
    """Computes metrics over dicts, Beam Rows or Arrow batches, and gives result rows.

    Args:
        metrics: mappings of `kind`, `column` (or a list), `name`, `where` and the sketch's own parameters.
        by: the columns to group by.
        time: the column of event times, or a list of two: a date and a time of day. Without it, the elements'
            Beam timestamps are used.
        window: a size such as "1h" or "1mo", a `timedelta`, or Beam's `FixedWindows`, `SlidingWindows` or
            `Sessions`. Without it and `session_gap`, the input keeps the windows it has.
        every: the step of a sliding window.
        session_gap: the pause that ends a session.
        weight: a column of numbers; each row counts that many times.
        weight_decimals: how many decimal places the weights may have, such as 2 for prices.
        timezone: places times that have no offset, and aligns days, weeks and months.
        time_format: a `strptime` format, or a name such as `epoch_ms`. Without it, small numbers are seconds.
        types: columns to cast, each to "text", "int", "float", "decimal", "bool", "time" or "uuid".
        null_values: texts that mean a missing value.
        decimal_mark: "point" or "comma", which settles a weight or a cast such as 1,200.
        where: a condition in DuckDB's SQL. Only the rows for which it is true are used.
        derive: new columns, each name to its SQL. They may be used wherever a column is.
        explode: a column of lists, or several. Each item is a row, with fields such as `commits.author`.
        since: the first event time to use, as text or a `datetime`.
        until: the event time from which rows are no longer used.
        verify: read bounded input again, to prove the answers of `top` and `majority` with exact counts.
        order_by: the metric by which to rank the keys of each window, largest first. By default the first.
        ascending: rank the smallest first.
        limit: how many keys of each window to keep.
        having: a condition in SQL on a key's metrics, such as "distinct > 100". Sketches keep all keys.
        skip_bad_rows: count a row with a bad time, weight or cast in `rows_rejected`, and go on.
        max_rejects: go on past bad rows, but fail beyond this many or a share such as "1%", and if every row
            is bad. The rejects of a `ReadFiles` directly before count too. For bounded input.
        output: "rows" for Beam Rows in real Beam windows, or "arrow" for batches in the global window.

    With any of these, it gives a dict with "results" and the further outputs:
        rejects: go on past bad rows, and give them as Arrow batches under "rejects".
        save_sketches: give what `BuildSketches` would, under "sketches".
        export_datasketches: give `distinct` and `set` metrics as DataSketches bytes, under "datasketches".
        export_bigquery: give `hll_count` metrics as BigQuery's sketches, under "bigquery".

    These apply to unbounded input only:
        early: how often open windows give running results. Without windows, every 10 seconds by default.
        lateness: how long after its end a row may still correct a window. By default, as the input allows.
        max_delay: how far the `time` column may lag behind Beam's watermark.
        shards: how many workers can merge at once. A savepoint needs the same number again.
    """

    _content = "results"


class BuildSketches(_FromRows):
    """Like `Summarize`, but each row holds a sketch's stored bytes in `sketch`, in place of its estimate."""

    _content = "sketches"
