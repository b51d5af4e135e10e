"""The title of a report, and the facts under it: its input, its filter and its span of time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from beamsketch._engine.provenance import shown_paths
from beamsketch.connectors.files.report.reading import ResultFiles
from beamsketch.connectors.files.report.timeline import Timeline, wall_clock_texts


def heading(
    files: ResultFiles,
    counters: Mapping[str, int],
    timeline: Timeline | None,
    timezone: str,
    *,
    names_files: bool,
) -> dict[str, Any]:
    """With `names_files`, the result files are the user's own, and so are worth naming."""
    job = files.job
    inputs, results = shown_paths(job.get("inputs", ())), shown_paths(files.paths) if names_files else ()
    facts = {
        "Stored sketches" if job.get("is_rollup") else "Input": ", ".join(inputs),
        "Results": ", ".join(results),
        "Filter": _filter(job, timezone),
        "Time": "" if timeline is None else _span(timeline),
        "Windows": ""
        if timeline is None
        else f"{len(timeline.starts):,}, {timeline.in_words() or 'of varying length'}",
        "Rows": _rows(counters),
        "Derived": "; ".join(f"{name} = {sql}" for name, sql in job.get("derive", {}).items()),
        "A row for each": ", ".join(job.get("explode", ())),
        "Weight": job.get("weight"),
        "Keys chosen": _choice(job),
    }
    names = (path if " files " in path else path.rstrip("/").rpartition("/")[2] for path in inputs or results)
    return {
        "title": ", ".join(names) or "Results",
        "facts": [[label, text] for label, text in facts.items() if text],
    }


def _filter(job: Mapping[str, Any], timezone: str) -> str:
    if "where" in job.get("differs", ()):
        return "differs between the files"
    conditions = job.get("where", ())
    parts = [" AND ".join(f"({each})" if len(conditions) > 1 else each for each in conditions)]
    for name, word in (("since", "from"), ("until", "before")):
        if job.get(name) is not None:
            parts.append(
                f"{word} {wall_clock_texts(np.array([job[name]]), timezone)[0].removesuffix(' 00:00')}"
            )
    # A roll-up does not know the ranges of time of its runs, nor a transform what came before it.
    is_known = (
        job.get("inputs") and not job.get("is_rollup") and not {"since", "until"} & {*job.get("differs", ())}
    )
    return "; ".join(filter(None, parts)) or ("none" if is_known else "")


def _span(timeline: Timeline) -> str:
    edges = np.array([timeline.starts[0], timeline.ends.max(), timeline.ends.max() - 1])
    start, end, last = wall_clock_texts(edges, timeline.timezone)
    if start.endswith(" 00:00") and end.endswith(" 00:00"):
        days = dict.fromkeys(text.partition(" ")[0] for text in (start, last))
        return f"{' through '.join(days)} ({timeline.timezone})"
    return f"{start} to {end} ({timeline.timezone})"


def _rows(counters: Mapping[str, int]) -> str:
    if "rows_read" not in counters:
        return ""
    parts = [f"{counters.get('rows_used', 0):,} used"]
    if counters.get("rows_filtered"):
        parts.append(f"{counters['rows_filtered']:,} filtered out")
    return (
        f"{counters['rows_read']:,} read: {', '.join(parts)}, {counters.get('rows_rejected', 0):,} rejected"
    )


def _choice(job: Mapping[str, Any]) -> str:
    choice = job.get("choice") or {}
    parts = [f"those with {choice['having']}"] if choice.get("having") else []
    if job.get("is_ranked") and choice:
        end = "smallest" if choice["ascending"] else "largest"
        by = choice["order_by"] or "the first metric"
        parts.append(
            f"the {choice['limit']:,} {end} by {by}" if choice["limit"] else f"ranked by {by}, {end} first"
        )
    return "; ".join(parts)
