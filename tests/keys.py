"""Hypothesis strategies for columns of keys, of every Arrow type that a key can have."""

import pyarrow as pa
from hypothesis import strategies as st

AWKWARD = "\"'\\,; \t\r\n=+-@＝－\x00\x08\x1b\x1f\x7f\x85\x9b\xa0\u2028\u202e\u3000é日😀%.e05aZ"
texts = st.one_of(
    st.text(AWKWARD, max_size=5),
    st.text(max_size=3),
    st.from_regex(r"\A'?-[0-9]{1,2}(\.[0-9])?(e[-+]?[0-9])?\n?\Z"),
)
floats = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.floats(-1e11, 1e11),
    st.floats(1e-6, 1e-3),
    st.integers(-5000, 5000).map(float),
)
micros = st.builds(
    lambda ticks, unit: ticks // unit * unit,
    st.integers(-(2**62), 2**62) | st.integers(-(7 * 10**16), 26 * 10**16) | st.integers(0, 10**7),
    st.sampled_from([1, 1000, 10**6]),
)
KEYS = [
    (pa.string(), texts),
    (pa.binary(), st.binary(max_size=3) | texts.map(str.encode)),
    (pa.bool_(), st.booleans()),
    (pa.int64(), st.integers(-(2**63), 2**63 - 1)),
    (pa.uint64(), st.integers(0, 2**64 - 1)),
    (pa.float64(), floats | st.sampled_from([float("inf"), float("-inf")])),
    (pa.decimal128(12, 3), st.decimals(-(10**8), 10**8, places=3)),
    (pa.uuid(), st.binary(min_size=16, max_size=16)),
    (pa.date32(), st.integers(-(10**6), 4 * 10**6)),
    (pa.timestamp("s"), st.integers(-(10**11), 10**12)),
    (pa.timestamp("us"), micros),
    (pa.timestamp("us", "UTC"), micros),
    (pa.timestamp("ns", "UTC"), micros),
    (pa.time64("us"), st.integers(0, 86_399_999_999)),
    (pa.duration("ns"), micros),
    (pa.null(), st.none()),
]


def columns(kind, values, size):
    """With nulls, and cut from a longer array so that its buffers have an offset."""
    cells = st.lists(values | st.none(), min_size=size + 1, max_size=size + 1)
    return cells.map(lambda cells: pa.array(cells, kind)[1:])
