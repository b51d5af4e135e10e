"""Puts the results, the page's script and the plotting library into one file."""

import json
import re
from collections.abc import Mapping, Sequence
from importlib import resources

from beamsketch._engine.unproven import unproven_notes
from beamsketch._errors import needing_extra
from beamsketch.connectors.files.report.reading import read_results
from beamsketch.connectors.files.report.selection import select


def require_plotting() -> None:
    with needing_extra("report", "A report"):
        __import__("plotly")


def make_report(paths: Sequence[str], counters: Mapping[str, int]) -> str:
    require_plotting()
    from plotly.offline import get_plotlyjs

    table, key_names = read_results(paths)
    content = select(table, key_names, paths)
    content["notes"] += unproven_notes(counters)
    if "rows_read" in counters:
        content["rows"] = {name: counters.get(f"rows_{name}", 0) for name in ("read", "used", "rejected")}
    files = resources.files(__package__)
    parts = {
        # With no "<" in it, no text of the user's can end the element that holds it.
        "results": json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        "plotting": get_plotlyjs(),
        "script": files.joinpath("page.js").read_text("utf-8"),
    }
    return re.sub(
        r"\{\{(\w+)\}\}", lambda slot: str(parts[slot[1]]), files.joinpath("page.html").read_text("utf-8")
    )
