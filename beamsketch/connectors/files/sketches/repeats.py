"""Refuses sketch files whose rows would count twice in a roll-up."""

from collections.abc import Sequence

from beamsketch._errors import UsageError
from beamsketch.connectors.files.output.staging import identity
from beamsketch.connectors.files.sketches.sketch_file import SketchFile


def refuse_repeats(files: Sequence[SketchFile]) -> None:
    """Only the panes of one stream, and the different parts of one folder, may share an origin."""
    paths: dict[object, str] = {}
    holders: dict[object, SketchFile] = {}
    for file in files:
        if (same := identity(file.path)) in paths:
            also = "" if paths[same] == file.path else f", also as {paths[same]}"
            raise UsageError(f"{file.path} is given twice{also}: its rows would count twice")
        paths[same] = file.path
        for origin in file.description.origins:
            other = holders.setdefault(origin, file)
            if other is not file and not _belong_together(file, other):
                raise _repeated(other, file)
            if file.part and (other := holders.setdefault((origin, file.part), file)) is not file:
                raise _repeated(other, file)


def _belong_together(file: SketchFile, other: SketchFile) -> bool:
    if file.description.stream is not None:
        return file.description.stream == other.description.stream
    return file.part is not None and other.part is not None and file.part[0] == other.part[0]


def _repeated(first: SketchFile, second: SketchFile) -> UsageError:
    return UsageError(
        f"{first.path} and {second.path} hold the same rows, which would count twice: one is a copy or a "
        "roll-up of the other, or the same run made both. Leave one out"
    )
