"""The keys of a job file. This module does not import Beam, so that checking a job is quick."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StrictBool, StrictInt

from beamsketch._engine.clock import parse_duration
from beamsketch._engine.metrics import parse_metrics, with_weight_decimals
from beamsketch._engine.result_choice import ResultChoice
from beamsketch._engine.schedule import Schedule, optional_micros
from beamsketch._engine.summary import Summary, parse_keys
from beamsketch._engine.windows import Whole, merges, parse_windows
from beamsketch._errors import UsageError
from beamsketch._rows.reject_limit import RejectLimit
from beamsketch._rows.selection import parse_selection
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.zones import SECOND
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.output.formats import REPORT, named_format
from beamsketch.connectors.watermark import WatermarkPolicy

_Item = TypeVar("_Item")
OneOrMore = Annotated[
    tuple[_Item, ...], BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])
]
KafkaSettings = dict[
    str,
    Annotated[str, BeforeValidator(lambda given: str(given).lower() if isinstance(given, bool) else given)],
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class Source(Section):
    path: OneOrMore[str] = Field(description="Files, folders or globs, or - for standard input.")
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    columns: OneOrMore[str] | None = Field(
        default=None, description="The names of the columns of a file with no header."
    )
    null_values: OneOrMore[str] = Field(default=(), description="Texts that mean a missing value.")
    types: dict[str, str] = Field(
        default={}, description="Columns to cast, each to text, int, float, decimal, bool, time or uuid."
    )
    decimal_mark: Literal["point", "comma"] | None = Field(
        default=None, description="Settles a weight or a cast such as 1,200."
    )
    table_version: StrictInt | None = Field(
        default=None, description="An earlier version of a Delta table, or the id of an Iceberg snapshot."
    )
    follow: StrictBool = Field(default=False, description="Go on reading new files as they arrive.")
    start: str = Field(
        default="earliest", description="Where in a Kafka topic to begin: earliest, latest or a time."
    )
    readers: StrictInt | None = Field(
        default=None, description="How many workers share a Kafka topic. On a cluster, its parallelism."
    )
    consumer_group: str | None = Field(
        default=None, description="A Kafka group to commit the offsets to, for lag monitors."
    )
    schema_registry: str | None = Field(
        default=None, description="The URL of a registry, for Avro, Protobuf and JSON Schema messages."
    )
    settings: KafkaSettings = Field(
        default={}, description="Kafka client settings, such as security.protocol."
    )
    secrets: dict[str, str] = Field(
        default={}, description="Kafka settings, each to an environment variable."
    )
    idle_after: str = Field(default="10s", description="When windows stop waiting for an empty partition.")
    stop_after_idle: str | None = Field(default=None, description="End once nothing has come for this long.")

    @property
    def kind(self) -> Literal["files", "follow", "kafka", "pubsub"]:
        for scheme in ("kafka", "pubsub"):
            if any(path.startswith(f"{scheme}://") for path in self.path):
                if len(self.path) > 1:
                    raise UsageError(f"a {scheme}:// source is read alone, with no other input")
                return scheme
        return "follow" if self.follow else "files"

    def file_options(self) -> FileOptions:
        return FileOptions(
            self.path, self.format, self.encoding, self.delimiter, self.columns, self.table_version
        )


class TimeSection(Section):
    model_config = ConfigDict(title="Time")

    column: str | tuple[str, ...] | None = Field(
        default=None, description="The column of event times, or a list of two: a date and a time of day."
    )
    format: str | None = Field(
        default=None, description="A strptime format, or epoch_s, epoch_ms, epoch_us or epoch_ns."
    )
    timezone: str = Field(
        default="UTC", description="Places times that have no offset, and aligns days, weeks and months."
    )
    since: str | None = Field(default=None, description="Use only the event times from this one on.")
    until: str | None = Field(default=None, description="Use only the event times before this one.")
    max_delay: str = Field(
        default="5s", description="On a stream, how far out of order rows may be and still be on time."
    )


class Window(Section):
    size: str | None = None
    every: str | None = Field(default=None, description="The step of a sliding window.")
    session_gap: str | None = None
    early: str | None = Field(default=None, description="On a stream, how often to give running results.")
    lateness: str = Field(default="0s", description="On a stream, how long late rows may correct a window.")


class Sink(Section):
    path: str
    format: str | None = Field(
        default=None, description="table, jsonl, csv, tsv, parquet or html. By default, as the path ends."
    )
    table: str | None = Field(default=None, description="For a SQL URL. By default, beamsketch.")
    wide: StrictBool = Field(
        default=False, description="One row for each window and key, with columns for each metric."
    )
    settings: KafkaSettings = Field(
        default={}, description="Kafka client settings, such as security.protocol."
    )
    secrets: dict[str, str] = Field(
        default={}, description="Kafka settings, each to an environment variable."
    )


class OutputSettings(Section):
    """Which results a run or a roll-up writes and where, and what it runs on."""

    sinks: OneOrMore[Sink] = ()
    save_sketches: str | None = Field(
        default=None, description="A Parquet file for the sketches, to roll up later."
    )
    export_datasketches: str | None = Field(
        default=None, description="A file for distinct and set metrics, as DataSketches HLL and Theta."
    )
    export_bigquery: str | None = Field(
        default=None, description="A file or a bigquery:// table for hll_count metrics, in BigQuery's format."
    )
    runner: str | None = None
    beam_options: OneOrMore[str] = Field(default=(), description="Passed to Beam, such as --parallelism=4.")
    order_by: str | None = Field(
        default=None, description="The metric by which to rank the keys of each window, largest first."
    )
    ascending: StrictBool = Field(default=False, description="Rank the smallest first.")
    limit: StrictInt | None = Field(default=None, description="How many keys of each window to keep.")
    having: str | None = Field(default=None, description="A condition in SQL on a key's metrics.")

    def result_choice(self) -> ResultChoice | None:
        return ResultChoice.parse(self.order_by, self.ascending, self.limit, self.having)


class Job(OutputSettings):
    source: Source
    time: TimeSection = TimeSection()
    window: Window = Window()
    by: OneOrMore[str] = ()
    where: str | None = Field(default=None, description="Use only the rows for which this SQL is true.")
    derive: dict[str, str] = Field(default={}, description="New columns, each name to its SQL.")
    explode: OneOrMore[str] = Field(default=(), description="A column of lists. Each item becomes a row.")
    weight: str | None = Field(
        default=None, description="A column of numbers. Each row counts that many times."
    )
    weight_decimals: StrictInt = Field(default=0, description="How many decimal places the weights may have.")
    metrics: OneOrMore[dict[str, Any]] = Field(
        default=(), description="Each has kind, column, name, where and its own parameters."
    )
    rejects: str | None = Field(
        default=None, description="A file for bad rows. Without it, the first one stops the run."
    )
    max_rejects: str | None = Field(
        default=None, description="Go on past bad rows, but fail beyond this many, or a share such as 1%."
    )
    verify: StrictBool = Field(
        default=False, description="Read the data again to make top and majority counts exact."
    )
    shards: StrictInt | None = Field(
        default=None, description="On a stream, how many workers can merge at once."
    )

    @property
    def skips_bad_rows(self) -> bool:
        return self.rejects is not None or self.max_rejects is not None or self.source.kind != "files"

    def schedule(self, summary: Summary) -> Schedule:
        """When a stream's windows fire. Kafka and followed files apply the delay to their own watermark."""
        polled = self.source.kind != "pubsub"
        delay = optional_micros(self.time.max_delay, "--max-delay") or 0
        return Schedule(
            summary.windows,
            early=optional_micros(self.window.early, "--early", allow_zero=False),
            lateness=optional_micros(self.window.lateness, "--lateness") or 0,
            delay=0 if polled else delay,
            shards=(1 if polled else 16) if self.shards is None else self.shards,
        )

    def watermark_policy(self) -> WatermarkPolicy:
        given = {"--max-delay": self.time.max_delay, "--idle-after": self.source.idle_after}
        delay, idle = (
            parse_duration(text, flag, allow_zero=True).micros / SECOND for flag, text in given.items()
        )
        stop = optional_micros(self.source.stop_after_idle, "--stop-after-idle", allow_zero=False)
        return WatermarkPolicy(delay, idle, stop and stop / SECOND)

    def choice_of_rows(self) -> dict[str, Any]:
        """The arguments of `Summarize` that choose rows and derive columns."""
        times = {"since": self.time.since, "until": self.time.until}
        return {"where": self.where, "derive": self.derive, "explode": self.explode, **times}

    def resolve(self) -> tuple[Summary, RowSpec]:
        """What to compute and what to read. Raises UsageError for mistakes that show without the input."""
        windows = parse_windows(
            self.window.size, self.window.every, self.window.session_gap, self.time.timezone
        )
        selection = parse_selection(**self.choice_of_rows(), timezone=self.time.timezone)
        summary = Summary(
            with_weight_decimals(parse_metrics(self.metrics), self.weight, self.weight_decimals),
            parse_keys(self.by),
            windows,
            selection,
        )
        self.schedule(summary)
        self.watermark_policy()
        if (choice := self.result_choice()) is not None:
            metrics = {metric.label: metric.empty for metric in summary.metrics}
            choice.check(metrics, summary.by, sessions=merges(windows))
        reads_files = self.source.kind in ("files", "follow")
        if reads_files:
            self.source.file_options()
        if self.source.table_version is not None and self.source.kind != "files":
            raise UsageError("--table-version is for an input that is one Delta or Iceberg table")
        if self.verify and self.source.kind != "files":
            raise UsageError("--verify reads the input twice, which a stream does not allow")
        if self.max_rejects is not None:
            RejectLimit.parse(self.max_rejects)
            if self.source.kind != "files":
                raise UsageError(
                    "--max-rejects judges the whole input, and a stream has no end: leave it out"
                )
        if self.source.kind != "files" and any(
            (sink.format or named_format(sink.path)) == REPORT for sink in self.sinks
        ):
            raise UsageError(
                "a stream has no end at which to report: write files, and give them to `beamsketch report`"
            )
        has_idle_format = self.time.format is not None and "time" not in self.source.types.values()
        needs_times = has_idle_format or (reads_files and not isinstance(windows, Whole))
        if needs_times and self.time.column is None:
            raise UsageError("a window or a time format needs a column of times: name it with --time")
        if selection.has_range and reads_files and self.time.column is None:
            raise UsageError("--since and --until need a column of times: name it with --time")
        return summary, summary.row_spec(
            time=self.time.column,
            time_format=self.time.format,
            timezone=self.time.timezone,
            weight=self.weight,
            types=self.source.types,
            null_values=self.source.null_values,
            decimal_mark=self.source.decimal_mark,
        )


class Rollup(OutputSettings):
    paths: OneOrMore[str]
    window: Window = Window()
    timezone: str = "UTC"
    by: OneOrMore[str] = ()
    metrics: OneOrMore[str] = ()
    """The names of the metrics to keep. If it is empty, all are kept."""
    sketch: str | None = None
    """The column of another system's sketches, if the paths are a table of those."""
    table: dict[str, Any] = {}
    """The keys of a job that say how to read that table."""
    q: OneOrMore[float] = ()
    """The quantiles to answer. If it is empty, they are those that the sketches were stored with."""


class Overlap(Rollup):
    between: str | None = None
    """The key whose values are compared. Without it, each window is compared with the one before."""

    def check(self) -> None:
        if self.between is None and self.window.size is None:
            raise UsageError("say what to compare: windows with --window, or a key's values with --between")
        if self.between in self.by:
            raise UsageError(f"{self.between!r} cannot be given to both --between and --by")
