"""A report from result files that exist."""

from collections.abc import Sequence

from beamsketch._errors import UsageError
from beamsketch._rows.zones import zone_name
from beamsketch.connectors.files.output.formats import REPORT, FileTarget, named_format
from beamsketch.connectors.files.output.staging import refuse_overwriting
from beamsketch.connectors.files.output.writers import staging
from beamsketch.connectors.files.plan import match
from beamsketch.connectors.files.report.page import make_report


def write_report(patterns: Sequence[str], target: str, timezone: str | None = None) -> None:
    """Without a `timezone`, times are in that of the job, if the files name it, and otherwise in UTC."""
    timezone = timezone and zone_name(timezone)
    if named_format(target) not in (None, REPORT):
        raise UsageError(f"a report is a web page: end the name {target} in .html")
    # A folder of results may well hold the last report on them.
    paths = [path for path in match(patterns) if path in patterns or named_format(path) != REPORT]
    refuse_overwriting([target], paths)
    with staging([FileTarget(target, REPORT)]) as (page,):
        page.write_text(make_report(paths, {}, timezone=timezone, names_files=True))
        page.publish()
