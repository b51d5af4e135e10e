"""A folder of Parquet files, whose parts are written in a hidden folder and moved into place together."""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Sequence
from dataclasses import dataclass

from beamsketch._errors import UsageError
from beamsketch.connectors.files import remote
from beamsketch.connectors.files.output.staging import StagedFile, explaining_writes_to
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
    wide: bool = False

    @classmethod
    def begin(cls, target: str, *, wide: bool = False) -> "StagedFolder":
        """Fails now, before any work, if a local folder cannot be written."""
        if is_remote(target):
            return cls(target, target, f"{target}{remote.hidden_name()}/", wide=wide)
        folder = os.path.join(os.path.realpath(target), "")
        staged = cls(target, folder, f"{folder}{remote.hidden_name()}/", not os.path.exists(folder), wide)
        try:
            os.makedirs(staged.hidden)
        except OSError as error:
            raise UsageError(f"cannot write {target}: {error.strerror}") from error
        return staged

    def begin_part(self, *, make_folder: bool) -> StagedFile:
        """Each attempt of a worker gets a new name, so one that is repeated leaves only an unused file."""
        part = StagedFile(self.target, "parquet", f"{self.hidden}{secrets.token_hex(8)}.tmp", wide=self.wide)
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
            left = [move for move, name in zip(moves, names, strict=True) if name not in done]
            (remote.move if is_remote(self.folder) else _move_all)(left)

    def finish(self, paths: Sequence[str], *, publishes: bool) -> None:
        """A worker's last step, with all the parts in their order."""
        self.number_parts(paths)
        if publishes:
            try:
                self.publish()
            finally:
                self.discard()

    def is_pending(self) -> bool:
        """False once it has been published or discarded."""
        with explaining_writes_to(self.target):
            return (is_remote(self.folder) or os.path.isdir(self.hidden)) and bool(_parts_in(self.hidden))

    def publish(self) -> None:
        """Replaces the parts of an earlier run. If a worker dies in this step, the next can finish it."""
        with explaining_writes_to(self.target):
            old, new = _parts_in(self.folder), _parts_in(self.hidden)
            if not new:
                raise FileNotFoundError(self.hidden)
            # A part that is numbered out of the same total is either about to be replaced, or new already.
            total = new[0][new[0].index("-of-") :]
            stale = [name for name in old if not name.endswith(total)]
            moves = [(self.hidden + name, self.folder + name) for name in new]
            if is_remote(self.folder):
                remote.move(moves)
                remote.delete([self.folder + name for name in stale])
            else:
                replaced = [*stale, *sorted(set(old) & set(new))]
                _move_all([*((self.folder + name, f"{self.hidden}{name}.old") for name in replaced), *moves])

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            if is_remote(self.folder):
                remote.delete([self.hidden])
                return
            shutil.rmtree(self.hidden, ignore_errors=True)
            if self.is_new:
                os.rmdir(self.folder)  # It fails unless the folder is empty.


def _parts_in(folder: str) -> list[str]:
    if is_remote(folder):
        prefix = folder if remote.has_folders(folder) else f"{folder}beamsketch-"
        names = [url.removeprefix(folder) for url, size in remote.entries(prefix) if size]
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
