"""The names of the Beam counters that carry reasons and warnings, and how a launcher reads them."""

from collections.abc import Mapping

from beamsketch._rows.reject_limit import commonest, percent

NAMESPACE = "beamsketch"
"""Of all our Beam metrics."""
REASON = "rejected: "
WARNING = "warning: "
"""A counter's name is one of these two, followed by the text."""

_WARNING_SHARE = 0.01


def reasons_in(counters: Mapping[str, int]) -> dict[str, int]:
    return {name.removeprefix(REASON): rows for name, rows in counters.items() if name.startswith(REASON)}


def has_many_rejects(counters: Mapping[str, int]) -> bool:
    return counters.get("rows_rejected", 0) > _WARNING_SHARE * counters.get("rows_read", 0)


def warnings_in(counters: Mapping[str, int], rejects: str | None) -> list[str]:
    """`rejects` is where the bad rows were written."""
    warnings = sorted(name.removeprefix(WARNING) for name in counters if name.startswith(WARNING))
    if has_many_rejects(counters):
        read, rejected = counters["rows_read"], counters["rows_rejected"]
        where = "--rejects PATH would keep them" if rejects is None else f"They are in {rejects}"
        warnings.append(
            f"{rejected:,} of {read:,} rows ({percent(rejected, read)}) were rejected, and the results leave "
            f"them out. {where}. {commonest(reasons_in(counters))}"
        )
    return warnings
