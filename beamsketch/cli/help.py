"""Lists a command's flags under titles, the commonest first."""

import click

from beamsketch.sketches.base import KINDS

_FIRST_KINDS = "count distinct top sum quantiles"
SECTIONS = {
    "The usual job": f"{_FIRST_KINDS} by time window where null output",
    "More metrics": " ".join(dict.fromkeys(["mean", "min", "max", "majority", "f2", *sorted(KINDS)])),
    "What to compare": "between",
    "Stored sketches": "metric sketch",
    "Choosing rows": "since until derive explode weight weight_decimals deletions",
    "Windows and times": "every session_gap timezone time_format",
    "Choosing results": "k share q order_by ascending limit having wide verify",
    "Reading": "config format type columns delimiter encoding decimal_mark table_version rejects max_rejects",
    "Writing": "output_format save_sketches export_datasketches export_bigquery",
    "Accuracy and size": "precision error confidence capacity max_bytes seed",
    "Settings of single metrics": "p at_most examples first last rounds edges_per_vertex",
    "Streams": "follow start max_delay early lateness idle_after stop_after_idle readers shards",
    "Kafka": "kafka_setting kafka_secret messages consumer_group schema_registry",
    "Running": "runner quiet debug help",
}
"""The names of the flags under each title. A flag is shown under the first title that has it."""


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = (each for each in self.get_params(ctx) if isinstance(each, click.Option))
        records = ((max(flag.opts, key=len), flag.get_help_record(ctx)) for flag in flags)
        unlisted = {flag[2:].replace("-", "_"): shown for flag, shown in records if shown}
        for title, names in (*SECTIONS.items(), ("Other", " ".join(unlisted))):
            if rows := [unlisted.pop(name) for name in names.split() if name in unlisted]:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=24)
