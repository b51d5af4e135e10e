"""A sketch file's origin is the digest that the first release computed, row by row."""

import hashlib
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamsketch._values.arrow import from_arrow
from beamsketch.connectors.files.output.order import in_order
from beamsketch.connectors.files.sketches.origin import RowDigest
from beamsketch.connectors.files.sketches.sketch_file import SketchFile
from tests.batches import batch_of, rows_in
from tests.keys import KEYS, columns

GOLDEN = Path(__file__).parents[3] / "golden" / "v1" / "sketches.parquet"


def reference_digest(rows, inputs):
    digest = hashlib.blake2b(inputs.encode(), digest_size=12)
    for row in rows:
        digest.update(ascii(row[:-1]).encode() + row[-1][-4:])
    return digest.hexdigest()


@pytest.mark.parametrize(("kind", "keys"), KEYS, ids=[str(kind) for kind, _ in KEYS])
@settings(max_examples=15)
@given(st.data())
def test_the_digest_for_keys_of_every_type(kind, keys, data):
    column = data.draw(columns(kind, keys, 6))
    rows = [
        (at, at + 1, key, "tôp", "it's", None, bytes(range(at, at + 9)))
        for at, key in enumerate(from_arrow(column).compact().decode())
    ]
    batch = batch_of([(*row[:2], None, *row[3:]) for row in rows], ["k"], "sketches").set_column(
        2, "k", column
    )
    digest = RowDigest("in.csv")
    for piece in in_order([batch])[1]:
        digest.update(piece)
    assert digest.hexdigest() == reference_digest(rows, "in.csv")


def test_the_origin_of_a_file_without_a_description(tmp_path):
    table = pa.concat_tables([pq.read_table(GOLDEN).replace_schema_metadata()] * 120)
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=1000)
    rows = rows_in([table])
    assert len(rows) > 4096
    digests = "".join(reference_digest(rows[at : at + 256], "") for at in range(0, len(rows), 256))
    found, stored = (
        SketchFile.open(str(tmp_path / "a.parquet")).description,
        SketchFile.open(str(GOLDEN)).description,
    )
    assert found.origins == (hashlib.blake2b(digests.encode(), digest_size=12).hexdigest(),)
    assert (found.by, list(found.metrics), found.sliding) == (stored.by, list(stored.metrics), None)
