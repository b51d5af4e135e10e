"""Beam drops an option that it does not know, since a remote runner may. In this process none does."""

from collections.abc import Sequence
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions

from beamsketch._errors import UsageError, suggest


def refuse_unknown(arguments: Sequence[str]) -> None:
    if not arguments:
        return
    parsers: list[Any] = []
    known = PipelineOptions([]).get_all_options(add_extra_args_fn=parsers.append)
    if unknown := parsers[0].parse_known_args(arguments)[1]:
        name = unknown[0].partition("=")[0]
        hint = suggest(name, (f"--{option}" for option in known))
        raise UsageError(
            f"Beam's in-process runner has no option {name!r}. "
            + (hint if hint.startswith("Did") else "Inputs and beamsketch's own flags go before the --")
        )
