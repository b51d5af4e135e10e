"""One metric as the page's script takes it: its title, how to draw it, and its answers in columns."""

import re
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.metrics import parameters_of
from beamsketch._engine.unproven import counters_for, unproven_lists
from beamsketch._kernels.jit import F64
from beamsketch._rows.selection import ALL_ROWS
from beamsketch.connectors.files.report.answer_index import AnswerIndex, codes, whole_numbers
from beamsketch.connectors.files.report.timeline import wall_clock_texts
from beamsketch.sketches.base import KINDS
from beamsketch.sketches.frequent.counter_sketch import MAX_CAPACITY

Shape: TypeAlias = Literal["number", "quantiles", "value", "list", "total", "comparison"]
"""One number; a row for each quantile; a time or a text; items with their counts; a number of items, and
some of them; or the measures of `beamsketch overlap`."""

_COMPARISON_TITLES = {"jaccard": "Overlap in the values of {column}", "join": "Size of a join on {column}"}
"""By a verdict that only such a comparison gives."""
_LISTED_UNDER_A_TOTAL = {"missing", "duplicate", "example"}
_FRACTION = re.compile(r"0(\.\d+)?|1(\.0)?|\d(\.\d+)?e-\d+")
_INSTANT = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,6})?Z")
_LONGEST_TEXT = 300


def describe_metric(
    table: pa.Table, answers: AnswerIndex, job: Mapping[str, Any], counters: Mapping[str, int]
) -> dict[str, Any]:
    """`answers` are all those of one metric. Without the job's footer, its name and its rows must tell."""
    name, column = (table[each][int(answers.rows[0])].as_py() or "" for each in ("metric", "column"))
    listed = [(each["name"], each["column"]) for each in job.get("metrics", ())]
    place = listed.index((name, column)) if (name, column) in listed else len(listed)
    known = job["metrics"][place] if place < len(listed) else {}
    kind = known.get("kind", name)
    verdicts = set(table["verdict"].take(answers.rows).combine_chunks().unique().to_pylist())
    comparison = next((_COMPARISON_TITLES[each] for each in _COMPARISON_TITLES if each in verdicts), None)
    may_be_quantiles = not any(verdicts) and (kind not in KINDS or "q" in parameters_of(kind))
    quantiles = known["q"] if "q" in known else _quantiles_in(table, answers) if may_be_quantiles else []
    title = comparison or known.get("title") or (KINDS[kind]._title if kind in KINDS else None)
    shape: Shape = (
        "comparison" if comparison else "quantiles" if quantiles else _shape(table, answers, verdicts)
    )
    described = {
        "name": name,
        "column": column,
        "place": place,
        "title": f"{name} ({column})" if title is None else _filled(title, column, job.get("weight")),
        "isNamed": title is not None and name != kind,
        "where": list(known.get("where", ())),
        "confidence": known.get("confidence"),
        "shape": shape,
        "quantiles": quantiles,
    }
    if "unknown" in verdicts:
        is_unknown = np.logical_or.reduceat(_has_verdict(table, answers, "unknown"), answers.offsets[:-1])
        # A counter for each value that was counted is sure to settle a list. The run may know of fewer.
        counted = max(int(whole_numbers(table["count"])[answers.firsts[is_unknown]].max()), 1)
        capacity = counted if known.get("counts_bound_values", True) else MAX_CAPACITY + 1
        from_rows, from_run = (
            unproven_lists(each, is_rollup=bool(job.get("is_rollup")))
            for each in (counters_for((name, column), [capacity]), counters)
        )
        _, advice = (from_rows | from_run)[name, column]
        described["unproven"] = {"lists": int(is_unknown.sum()), "of": len(is_unknown), "advice": advice}
    return described


def answer_columns(table: pa.Table, answers: AnswerIndex, shape: Shape, timezone: str) -> dict[str, Any]:
    """Bounds are left out where all answers are exact. Texts are dictionary-encoded."""
    rows = table.take(answers.rows)
    exact = rows["exact"].fill_null(False).to_numpy()
    columns: dict[str, Any] = {
        "offsets": answers.offsets.tolist(),
        **{name: whole_numbers(table[name].take(answers.firsts)).tolist() for name in ("count", "nulls")},
        "estimate": json_numbers(rows["estimate"]),
    }
    if not exact.all():
        columns |= {
            "exact": exact.astype(int).tolist(),
            **{end: json_numbers(rows[end]) for end in ("lower", "upper")},
        }
    for name in ("item", "verdict", "timing"):
        if rows[name].null_count < rows.num_rows:
            used, which = np.unique(codes(rows[name]), return_inverse=True)
            texts = rows[name].combine_chunks().dictionary.take(pa.array(used, mask=used < 0)).to_pylist()
            if name == "item" and shape in ("value", "comparison"):
                texts = _with_local_times(texts, timezone)
            columns[name] = {"texts": list(map(clipped, texts)), "codes": which.tolist()}
    return columns


def missing_ids(table: pa.Table, answers: AnswerIndex) -> list[int]:
    """How many ids each answer lists as missing. The page may not get the whole list."""
    is_missing = _has_verdict(table, answers, "missing").astype(int)
    counts: list[int] = np.add.reduceat(is_missing, answers.offsets[:-1]).tolist()
    return counts


def json_numbers(column: pa.ChunkedArray) -> list[float | str | None]:
    """Whole numbers lose their point. JSON has no infinity, so that is text which JavaScript converts."""
    numbers = floats(column)
    is_whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2**53)
    cells = numbers.astype(object)
    cells[is_whole] = numbers[is_whole].astype(np.int64)
    cells[np.isnan(numbers)], cells[numbers == np.inf], cells[numbers == -np.inf] = (
        None,
        "Infinity",
        "-Infinity",
    )
    return list(cells)


def floats(column: pa.ChunkedArray) -> F64:
    """NaN stands for null."""
    return np.asarray(column.to_numpy(), np.float64)


def clipped(text: str | None) -> str | None:
    return text if text is None or len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"


def _filled(title: str, column: str, weight: str | None) -> str:
    columns = f"({column.replace(',', ', ')})" if "," in column else column
    words = {
        "column": columns,
        "values": "rows" if column == ALL_ROWS else f"values of {columns}",
        "weighted": f", weighted by {weight}" if weight else "",
    }
    return re.sub(r"\{(column|values|weighted)\}", lambda slot: words[slot[1]], title)


def _shape(table: pa.Table, answers: AnswerIndex, verdicts: set[str | None]) -> Shape:
    if verdicts & _LISTED_UNDER_A_TOTAL:
        return "total"
    has_item = codes(table["item"])[answers.rows] >= 0
    if not has_item.any():
        return "number"
    return "value" if np.isnan(floats(table["estimate"])[answers.rows][has_item]).all() else "list"


def _quantiles_in(table: pa.Table, answers: AnswerIndex) -> list[float]:
    """The q of each row, if every answer lists the same fractions and its estimates rise with them."""
    size = int(answers.sizes[0])
    texts = table["item"].take(answers.rows[:size]).to_pylist()
    if (answers.sizes != size).any() or not all(text and _FRACTION.fullmatch(text) for text in texts):
        return []
    quantiles, rows = list(map(float, texts)), answers.rows.reshape(-1, size)
    items, estimates = codes(table["item"])[rows], floats(table["estimate"])[rows[:, np.argsort(quantiles)]]
    is_fit = (items == items[0]).all() and not (estimates[:, 1:] < estimates[:, :-1]).any()
    return quantiles if is_fit and any("." in text or "e" in text for text in texts) else []


def _has_verdict(table: pa.Table, answers: AnswerIndex, verdict: str) -> Any:
    """For each of the answers' rows."""
    return (
        pc.equal(table["verdict"].take(answers.rows).cast(pa.string()), verdict).fill_null(False).to_numpy()
    )


def _with_local_times(texts: list[str | None], timezone: str) -> list[str | None]:
    """Results spell an instant in UTC."""
    instants = [text for text in texts if text and _INSTANT.fullmatch(text)]
    try:
        times = np.array([text[:-1] for text in instants], "M8[us]").astype(np.int64)
    except ValueError:  # It is text that only looks like a time.
        return texts
    local = dict(zip(instants, wall_clock_texts(times, timezone), strict=True))
    return [text and local.get(text, text) for text in texts]
