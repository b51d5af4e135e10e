"""Beam's options for a run in this process."""

from collections.abc import Sequence
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions

from beamsketch._errors import UsageError, suggest


class LocalOptions(PipelineOptions):
    """Keeps its views, which all share one set of values.

    Beam asks for a view several times for each transform, and parses the flags anew for each. That would take
    a tenth of a second.
    """

    def view_as(self, cls: type) -> Any:
        views = self.__dict__.setdefault("cached_views", {})
        if cls not in views:
            views[cls] = super().view_as(cls)
        return views[cls]

    def __getstate__(self) -> dict[str, Any]:
        """A copy, such as a pipeline makes, needs views of its own."""
        state: Any = super().__getstate__()
        return {name: value for name, value in state.items() if name != "cached_views"}


def refuse_unknown(arguments: Sequence[str]) -> None:
    """Beam ignores an option that it does not know, since a remote runner might know it. Here none can."""
    if not arguments:
        return
    parsers: list[Any] = []
    known = PipelineOptions([]).get_all_options(add_extra_args_fn=parsers.append)
    if unknown := parsers[0].parse_known_args(arguments)[1]:
        name = unknown[0].partition("=")[0]
        hint = suggest(name, (f"--{option}" for option in known))
        raise UsageError(
            f"Beam's in-process runner has no option {name!r}. "
            + (f"{hint} " if hint.startswith("Did") else "")
            + "Inputs and beamsketch's own flags go before the --"
        )
