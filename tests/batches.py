"""Makes the batches that sinks take from rows that are written out by hand."""

import pyarrow as pa

from beamsketch._engine.description import Description
from beamsketch.connectors.files.output.columns import schema_of
from beamsketch.sketches import Count


def batch_of(rows, by, content="results", metrics=(), key_types=None, **described):
    """Window times are in microseconds. `metrics` are pairs of a name and a column, in the job's order."""
    schema = schema_of(content, by)
    types = [field.type for field in schema]
    types[2 : 2 + len(by)] = key_types or [None] * len(by)
    columns = list(zip(*rows, strict=True)) or [[]] * len(schema)
    description = Description(tuple(by), {label: Count() for label in metrics}, None, None, **described)
    arrays = [pa.array(column, kind) for column, kind in zip(columns, types, strict=True)]
    return pa.record_batch(arrays, schema.names, metadata=description.to_schema_metadata(content))


def answers(rng, metrics, size):
    """Random result rows by `site` and `n`, as a list for each window, key and metric. `top` has several."""
    heads = {
        (
            start := rng.randrange(4) * 10**6,
            start + rng.choice([10**6, 10**7]),
            rng.choice([None, "", "a", "ab", "é", "site-number-10", "site-number-9"]),
            rng.choice([None, *range(-20, 20)]),
            *rng.choice(metrics),
        ): None
        for _ in range(size)
    }
    return [
        [
            (
                *head,
                item,
                estimate,
                estimate,
                estimate + (not exact),
                exact,
                None,
                9,
                int(not exact),
                None,
                None,
            )
            for item in (rng.sample("wxyz", rng.randint(1, 4)) if head[4] == "top" else [None])
            for estimate, exact in [(float(rng.randrange(99)), rng.random() > 0.02)]
        ]
        for head in heads
    ]


def rows_in(batches):
    """As tuples, with window times in microseconds."""
    rows = []
    for batch in batches:
        columns = [
            column.cast(pa.int64()) if name.startswith("window_") else column
            for name, column in zip(batch.schema.names, batch.columns, strict=True)
        ]
        rows += zip(*(column.to_pylist() for column in columns), strict=True)
    return rows
