"""How many bad rows a bounded job may have. Light to import, for job validation."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from beamsketch._errors import DataError, UsageError

_REASONS_SHOWN = 3
_FAILURE = re.compile(r"(every row was rejected|too many rows were rejected): ")


@dataclass(frozen=True)
class RejectLimit:
    most: Fraction
    is_percent: bool

    @classmethod
    def parse(cls, given: object) -> "RejectLimit":
        """From a number of rows, or a text such as "100" or "0.5%"."""
        text = str(given).strip()
        if re.fullmatch(r"\d{1,20}", text, re.ASCII):
            return cls(Fraction(text), is_percent=False)
        percent = re.fullmatch(r"(\d{1,3}(\.\d{1,20})?|\.\d{1,20}) ?%", text, re.ASCII)
        if percent and Fraction(percent[1]) <= 100:
            return cls(Fraction(percent[1]), is_percent=True)
        raise UsageError(
            f"the limit on rejects is a number of rows or a share up to 100%, not {given!r}: "
            "write --max-rejects 100 or --max-rejects 0.5%"
        )

    def check(self, read: int, reasons: Mapping[str, int]) -> None:
        """`reasons` counts the rejected rows by kind. No limit allows every row to be rejected."""
        rejected = sum(reasons.values())
        refuse_all_rejected(read, rejected, reasons)
        if rejected > (self.most * read / 100 if self.is_percent else self.most):
            limit = f"{float(self.most):g}%" if self.is_percent else f"{int(self.most):,}"
            raise DataError(
                f"too many rows were rejected: {rejected:,} of {read:,} ({percent(rejected, read)}), and "
                f"--max-rejects allows {limit}. {commonest(reasons)}"
            )


def refuse_all_rejected(read: int, rejected: int, reasons: Mapping[str, int]) -> None:
    if rejected and rejected == read:
        raise DataError(f"every row was rejected: {rejected:,} of {read:,}. {commonest(reasons)}")


def is_about_rejects(error: BaseException) -> bool:
    """Whether a limit raised it. Only an error's text comes back from a worker in another process."""
    return isinstance(error, DataError) and _FAILURE.match(str(error)) is not None


def percent(part: int, whole: int) -> str:
    return f"{100 * part / whole:.3g}%"


def commonest(reasons: Mapping[str, int]) -> str:
    """A sentence with the commonest reasons and their counts."""
    ranked = sorted(reasons.items(), key=lambda item: (-item[1], item[0]))
    parts = [f"{rows:,} {'row' if rows == 1 else 'rows'}: {kind}" for kind, rows in ranked[:_REASONS_SHOWN]]
    if others := sum(rows for _, rows in ranked[_REASONS_SHOWN:]):
        parts.append(f"{others:,} for other reasons")
    return f"{'Commonest reasons' if len(ranked) > 1 else 'Reason'}: {' | '.join(parts)}"
