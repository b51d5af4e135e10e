"""Matches a URL's wildcards and walks its folders in the way that local paths are matched and walked."""

import glob
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from apache_beam.io.filesystem import FileSystem

from beamsketch.connectors.files import remote


@dataclass
class Listing:
    files: dict[str, int] = field(default_factory=dict)
    """What the pattern names, and all that is below a folder that it names, with the sizes."""
    folders: set[str] = field(default_factory=set)
    """Every folder that was seen below `root`, hidden or not, with no slash at its end."""
    root: str = ""
    """The folder in which the search began. It ends in a slash."""


def list_matches(pattern: str, is_data: Callable[[str], bool]) -> Listing:
    """`is_data` is given the part of a URL below the listing's root, and leaves out hidden files."""
    name, has_folders = pattern.rstrip("/"), remote.has_folders(pattern)
    is_bucket = not has_folders and name.count("/") == 2
    is_glob = glob.has_magic(name)
    size = None if is_glob or is_bucket or pattern.endswith("/") else remote.size_of(name)
    # An empty object may only stand for the folder of that name.
    if size or (size == 0 and has_folders and remote.folder_entries(name) is None):
        return Listing({name: size}, root=name[: name.rfind("/") + 1])
    prefix = re.split(r"[*?\[]", name)[0] if is_glob else f"{name}/"
    found = Listing(root=prefix[: prefix.rfind("/") + 1])
    if has_folders:
        sizes = dict(_walk(list(remote.entries(found.root)), name, found, is_data))
    else:
        sizes = dict(remote.entries(prefix))
        for folder in {url.rpartition("/")[0] for url in sizes}:
            while len(folder) >= len(found.root) and folder not in found.folders:
                found.folders.add(folder)
                folder = folder.rpartition("/")[0]
    files = {
        url: size
        for url, size in sizes.items()
        if not url.endswith("/") and (size or url not in found.folders) and is_data(url[len(found.root) :])
    }
    # As on a disk, a name that exists is not taken for a glob.
    found.files = {url: size for url, size in files.items() if _is_within(url, name)}
    if is_glob and not found.files:
        below = "/.*" if pattern.endswith("/") else "(/.*)?"
        matches = re.compile(_expression(name) + below).fullmatch
        found.files = {url: size for url, size in files.items() if matches(url)}
    if size == 0 and not found.files:
        found.files = {} if has_folders else {name: 0}
    return found


def _walk(
    entries: list[tuple[str, int]], pattern: str, found: Listing, is_data: Callable[[str], bool]
) -> Iterator[tuple[str, int]]:
    """Beam lists one level of HDFS, and shows each folder there as an empty file."""
    for url, size in entries:
        if size:
            yield url, size
        elif not (is_data(url[len(found.root) :]) and _may_lead_to(url, pattern)):
            found.folders.add(url)
        elif (inside := remote.folder_entries(url)) is None:
            yield url, 0
        else:
            found.folders.add(url)
            yield from _walk(inside, pattern, found, is_data)


def _may_lead_to(url: str, pattern: str) -> bool:
    for part, wanted in zip(url.split("/"), pattern.split("/"), strict=False):
        if "**" in wanted:
            break
        if part != wanted and not re.fullmatch(_expression(wanted), part):
            return False
    return True


def _is_within(url: str, name: str) -> bool:
    return url == name or url.startswith(f"{name}/")


def _expression(pattern: str) -> str:
    """Beam's wildcards, except that `/**/` may also stand for no folder at all, as it does on a disk."""
    return str(FileSystem.translate_pattern(pattern)).removesuffix(r"\Z").replace("/.*/", "/(?:.*/)?")
