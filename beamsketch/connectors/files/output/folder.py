"""A folder of Parquet files, whose parts are written in a hidden folder and moved into place together."""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Sequence
from dataclasses import dataclass

from apache_beam.io.filesystems import FileSystems

from beamsketch._errors import UsageError
from beamsketch.connectors.files.output.staging import StagedFile, explaining_writes_to, hidden_name
from beamsketch.connectors.files.storage import is_remote

_PART_NAME = re.compile(r"beamsketch-\d{5,}-of-\d{5,}\.parquet")
"""Only files with such names are ever replaced or deleted."""


@dataclass(frozen=True)
class StagedFolder:
    """Workers write the parts, and whoever began the folder publishes or discards it."""

    target: str
    """As the user named it, for messages."""
    folder: str
    hidden: str
    """Within `folder`. Both end in a slash."""
    is_new: bool = False

    @classmethod
    def begin(cls, target: str) -> "StagedFolder":
        """Fails now, before any work, if the folder cannot be written."""
        if is_remote(target):
            return cls(target, target, f"{target}{hidden_name()}/")
        folder = os.path.join(os.path.realpath(target), "")
        staged = cls(target, folder, f"{folder}{hidden_name()}/", not os.path.exists(folder))
        try:
            os.makedirs(staged.hidden)
        except OSError as error:
            raise UsageError(f"cannot write {target}: {error.strerror}") from error
        return staged

    def begin_part(self, *, make_folder: bool) -> StagedFile:
        """Each attempt of a worker gets a new name, so one that is repeated leaves only an unused file."""
        part = StagedFile(self.target, "parquet", f"{self.hidden}{secrets.token_hex(8)}.tmp")
        if not is_remote(self.folder):
            with part.explained():
                if make_folder:
                    os.makedirs(self.hidden, exist_ok=True)
                open(part.path, "xb").close()
        return part

    def number_parts(self, paths: Sequence[str]) -> None:
        """Gives these parts their lasting names, still in the hidden folder."""
        names = [f"beamsketch-{number:05}-of-{len(paths):05}.parquet" for number in range(len(paths))]
        with explaining_writes_to(self.target):
            # A step that is run again finds that some have their names already.
            moves = [(path, self.hidden + name) for path, name in zip(paths, names, strict=True)]
            done = set(_parts_in(self.hidden))
            if left := [move for move, name in zip(moves, names, strict=True) if name not in done]:
                FileSystems.rename(*map(list, zip(*left, strict=True)))

    def publish(self) -> None:
        """Replaces the parts of an earlier run."""
        with explaining_writes_to(self.target):
            old, new = _parts_in(self.folder), _parts_in(self.hidden)
            if not new:
                raise FileNotFoundError(self.hidden)
            if is_remote(self.folder):
                FileSystems.rename([self.hidden + name for name in new], [self.folder + name for name in new])
                FileSystems.delete([self.folder + name for name in old if name not in new])
            else:
                moves = [(self.folder + name, f"{self.hidden}{name}.old") for name in old]
                _move_all([*moves, *((self.hidden + name, self.folder + name) for name in new)])

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            if is_remote(self.folder):
                FileSystems.delete(
                    [each.path for each in FileSystems.match([f"{self.hidden}*"])[0].metadata_list]
                )
                return
            shutil.rmtree(self.hidden, ignore_errors=True)
            if self.is_new:
                os.rmdir(self.folder)  # It fails unless the folder is empty.


def _parts_in(folder: str) -> list[str]:
    if is_remote(folder):
        found = FileSystems.match([f"{folder}beamsketch-*"])[0].metadata_list
        names = [each.path.removeprefix(folder) for each in found]
    else:
        names = [entry.name for entry in os.scandir(folder) if entry.is_file(follow_symlinks=False)]
    return sorted(filter(_PART_NAME.fullmatch, names))


def _move_all(moves: Sequence[tuple[str, str]]) -> None:
    """Or none: after an error or an interrupt, what has been moved is moved back."""
    with contextlib.ExitStack() as undo:
        for source, destination in moves:
            os.rename(source, destination)
            undo.callback(os.rename, destination, source)
        undo.pop_all()
