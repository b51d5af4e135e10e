"""Puts the results, the page's style and scripts, and the plotting library into one file."""

import json
import re
from collections.abc import Mapping, Sequence
from importlib import resources

from beamsketch._errors import needing_extra
from beamsketch.connectors.files.report.content import page_content
from beamsketch.connectors.files.report.reading import read_results

_SCRIPTS = ("text", "answers", "tables", "charts", "cards", "ranking", "profile", "page")
"""They share one scope, and each may use those before it."""


def require_plotting() -> None:
    with needing_extra("report", "A report"):
        __import__("plotly")


def make_report(
    paths: Sequence[str],
    counters: Mapping[str, int],
    *,
    timezone: str | None = None,
    names_files: bool = False,
) -> str:
    """`counters` are the run's, if it has just ended. With `names_files`, the page names the `paths`."""
    require_plotting()
    from plotly.offline import get_plotlyjs

    content = page_content(read_results(paths), counters, timezone, names_files=names_files)
    files = resources.files(__package__)
    # Only charts over time need the library, which is most of a small report's size.
    has_charts = len((content.get("windows") or {}).get("start", ())) > 1
    parts = {
        # With no "<" in it, no text of the user's can end the element that holds it.
        "results": json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        "plotting": get_plotlyjs() if has_charts else "",
        "style": files.joinpath("page.css").read_text("utf-8"),
        "script": "\n".join(files.joinpath(f"{name}.js").read_text("utf-8") for name in _SCRIPTS),
    }
    return re.sub(
        r"\{\{(\w+)\}\}", lambda slot: str(parts[slot[1]]), files.joinpath("page.html").read_text("utf-8")
    )
