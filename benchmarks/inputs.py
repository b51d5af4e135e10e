"""Seeded data. Files are made once, in the user's cache folder."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from scripts.services.cache import cache_folder

VALUES = 5_000_000
_START = 1_704_067_200  # 2024.
_CHUNK = 1_000_000


@functools.cache
def _zipf_table() -> NDArray[np.float64]:
    weights = np.arange(1, VALUES + 1) ** -1.1
    return np.cumsum(weights / weights.sum())


def zipf_ids(size: int, seed: int = 0) -> NDArray[np.int64]:
    """Zipf(1.1) over five million values, which are scattered over ten digits."""
    rng = np.random.default_rng(seed)
    ranks = rng.permutation(np.searchsorted(_zipf_table(), np.sort(rng.random(size))))
    return scattered(ranks)


def scattered(ranks: NDArray[np.int64]) -> NDArray[np.int64]:
    return (ranks + 1) * 2_654_435_761 % 10**10


def as_text(ids: NDArray[np.int64]) -> pa.Array:
    """About 15 bytes each."""
    return pc.binary_join_element_wise("user-", pa.array(ids).cast(pa.string()), "")


def events(
    rows: int, hours: int = 720, keys: int = 0, hot: bool = False, ending: str = "parquet", countries: int = 0
) -> Path:
    """In time order: `at`, `user` as text, and any `key` or `country`. A `hot` key has nine rows in ten."""
    name = f"events-{rows}-{hours}-{keys}{'-hot' * hot}{f'-{countries}' * bool(countries)}.{ending}"
    return cached(name, _chunks(rows, hours, keys, hot, countries))


def cached(name: str, chunks: Iterator[pa.Table]) -> Path:
    """The file of that name, written from the `chunks` if it is not there yet."""
    path = cache_folder() / "benchmarks" / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".tmp")
        _write(chunks, draft, path.suffix[1:])
        draft.rename(path)
    return path


def _chunks(rows: int, hours: int, keys: int, hot: bool, countries: int) -> Iterator[pa.Table]:
    for start in range(0, rows, _CHUNK):
        numbers = np.arange(start, min(start + _CHUNK, rows))
        micros = (_START + numbers * hours * 3600 // rows) * 10**6
        columns = {
            "at": pa.array(micros, pa.timestamp("us", "UTC")),
            "user": as_text(zipf_ids(len(numbers), start)),
        }
        if keys:
            rng = np.random.default_rng([start, keys])
            columns["key"] = rng.integers(0, keys, len(numbers)) * (rng.random(len(numbers)) >= 0.9 * hot)
        if countries:
            names = pa.array([f"country-{number}" for number in range(countries)])
            columns["country"] = names.take(
                np.random.default_rng([start, 1]).integers(0, countries, len(numbers))
            )
        yield pa.table(columns)


def _write(chunks: Iterator[pa.Table], path: Path, ending: str) -> None:
    if ending == "parquet":
        first = next(chunks)
        with pq.ParquetWriter(path, first.schema) as writer:
            writer.write_table(first)
            for chunk in chunks:
                writer.write_table(chunk)
        return
    with path.open("w") as file:
        file.write("at,user\n" * (ending == "csv"))
        for chunk in chunks:
            times = pc.strftime(chunk["at"].cast(pa.timestamp("s")), "%Y-%m-%dT%H:%M:%SZ")
            parts = (
                (times, ",", chunk["user"])
                if ending == "csv"
                else ('{"at":"', times, '","user":"', chunk["user"], '"}')
            )
            file.write("".join(pc.binary_join_element_wise(*parts, "\n", "").to_pylist()))
