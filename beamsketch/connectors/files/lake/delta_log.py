"""Finds the files of a Delta table that hold only live rows, by replaying its commits.

The log's format is in the Delta Transaction Log Protocol, under "Actions" and "Action Reconciliation".
"""

import json
import re
from collections.abc import Callable, Iterable
from typing import Any
from urllib.parse import unquote

_MOST_COMMITS = 1000
_HARMLESS_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
}
"""With these, the actions still show whether a file can be read as it is."""


def wholly_live_files(names: Iterable[str], read: Callable[[str], bytes]) -> set[str]:
    """Paths below the table. `names` are those in the log's folder, and `read` gives the content of one.

    It gives none where it cannot be sure: if early commits have been cleared away, for one.
    """
    commits = sorted(name for name in names if re.fullmatch(r"\d{20}\.json", name))
    if len(commits) > _MOST_COMMITS or commits != [f"{number:020}.json" for number in range(len(commits))]:
        return set()
    live: set[str] = set()
    try:
        for commit in commits:
            actions = [json.loads(line) for line in read(commit).splitlines() if line.strip()]
            if any(map(_changes_reading, actions)):
                return set()
            added = [action["add"] for action in actions if "add" in action]
            removed = [action["remove"] for action in actions if "remove" in action]
            if any(re.match(r"/|\w+:/", file["path"]) for file in removed):
                return set()  # An absolute path may be another name for a file that was added.
            live -= {unquote(file["path"]) for file in (*removed, *added)}
            live |= {unquote(file["path"]) for file in added if not file.get("deletionVector")}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return set()
    return live


def _changes_reading(action: dict[str, Any]) -> bool:
    settings = action.get("metaData", {}).get("configuration") or {}
    features = set(action.get("protocol", {}).get("readerFeatures") or ())
    return settings.get("delta.columnMapping.mode", "none") != "none" or not features <= _HARMLESS_FEATURES
