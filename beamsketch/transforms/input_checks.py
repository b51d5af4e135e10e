"""Counts bad rows, and judges a job's input as a whole before any result exists.

Reasons and warnings reach the launcher as the names of Beam counters, which every runner brings back.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import apache_beam as beam

from beamsketch._engine.findings import Findings
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._errors import DataError
from beamsketch._rows.reasons import count_kinds
from beamsketch._rows.reject_limit import RejectLimit, refuse_all_rejected
from beamsketch._rows.run_counters import NAMESPACE, REASON, WARNING
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.value_types import refuse_equal_types

_LOG = logging.getLogger(__name__)
_MOST_KINDS = 10
"""How many kinds of reason one batch reports. A runner keeps every counter that was ever named."""


def count_rejects(reasons: Iterable[str]) -> Counter[str]:
    """Adds a batch's bad rows to the Beam counters. Gives their number for each kind of reason."""
    kinds = count_kinds(reasons)
    for name in ("rows_read", "rows_rejected"):
        beam.metrics.Metrics.counter(NAMESPACE, name).inc(kinds.total())
    for kind, rows in kinds.most_common(_MOST_KINDS):
        beam.metrics.Metrics.counter(NAMESPACE, REASON + kind).inc(rows)
    return kinds


@dataclass(frozen=True)
class InputChecks:
    spec: RowSpec | None = None
    """Names the fields that some row must have."""
    limit: RejectLimit | None = None
    is_stored: bool = False
    """Whether the input is stored sketches."""
    logs: bool = True
    """False where the launcher shows the warnings."""

    def refuse(self, seen: SeenTypes, findings: Findings, *, is_strict: bool) -> None:
        if self.limit is not None:
            self.limit.check(findings.rows_read, findings.reasons)
        if self.spec is not None:
            seen.refuse_absent(self.spec)
        if is_strict:
            refuse_mixed(seen, findings.types, are_stored=self.is_stored)

    def warn(self, findings: Findings) -> None:
        for warning in all_warnings(findings):
            readable = warning.encode("utf-8", "backslashreplace").decode()
            beam.metrics.Metrics.counter(NAMESPACE, WARNING + readable).inc()
            if self.logs:
                _LOG.warning("%s", readable)


def refuse_mixed(seen: SeenTypes, types: Mapping[str, set[str]], *, are_stored: bool = False) -> None:
    seen.refuse_mixed(types, are_stored=are_stored)
    refuse_equal_types(types, are_stored=are_stored)


def all_warnings(findings: Findings) -> list[str]:
    """The warnings, and the faults that stop the command but only warn in a stream or a user's pipeline."""
    warnings = list(findings.warnings())
    try:
        refuse_equal_types(findings.types)
        refuse_all_rejected(findings.rows_read, findings.reasons.total(), findings.reasons)
    except DataError as fault:
        warnings.append(str(fault))
    return warnings
