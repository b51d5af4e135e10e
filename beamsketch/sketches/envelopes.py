"""The envelope of `byte_format.py` for many sketches at once: header, compression and checksum.

Compression is zlib's. It is called through `map`, so that no Python runs for each body.
"""

import contextlib
import math
import operator
import zlib
from collections.abc import Iterator
from itertools import repeat, tee
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beamsketch._kernels.checksum import crc32, crc_tables
from beamsketch._kernels.jit import F64, I64, U8, U64, MutI64, MutU8, inline, kernel, signed, u64
from beamsketch._values.column import offsets_of
from beamsketch.sketches import byte_format
from beamsketch.sketches.bodies import Bodies
from beamsketch.sketches.body_steps import SLACK, copy_bytes, copy_state
from beamsketch.sketches.byte_format import DEFLATE, DEFLATE_FROM, LONG_HEADER, RAW
from beamsketch.sketches.table_interface import end_to_end

_CODEC_AT, _HEADER_SIZE_AT, _HEADER_AT, _CHECKSUM_BYTES = 4, 5, 6, 4
_MOST_BOUNDED = 1024  # Longer bodies nearly always pass `_may_shrink`, so it is not worth asking.


class Unsealed(NamedTuple):
    bodies: Bodies
    """Those of the sketches before the first one whose envelope is at fault."""
    have_one_header: bool


def seal_each(header: bytes, bodies: Bodies, *, compress: bool) -> tuple[U8, I64]:
    """What `byte_format.seal` makes of each body, end to end, and the offsets."""
    sizes = np.diff(bodies.offsets)
    byte_format.require_size(int(sizes.max(initial=0)))
    codecs = np.zeros(bodies.size, np.uint8)
    deflated, choices = Bodies(*end_to_end([])), np.empty(0, np.int64)
    if compress and sizes.max(initial=0) >= DEFLATE_FROM:
        is_worth_trying = np.empty(bodies.size, np.uint8)
        _mark_worth_trying(*bodies, _n_log_n(), is_worth_trying)
        tried = np.flatnonzero(is_worth_trying)
        deflated = _deflate_each(bodies, tried)
        deflated_sizes = np.diff(deflated.offsets)
        choices = np.flatnonzero(deflated_sizes < sizes[tried])
        codecs[tried[choices]], sizes[tried[choices]] = DEFLATE, deflated_sizes[choices]
    prefix = np.frombuffer(byte_format.prefix(header, RAW), np.uint8)
    offsets = offsets_of(sizes + (len(prefix) + _CHECKSUM_BYTES))
    out = np.empty(offsets[-1] + SLACK, np.uint8)
    _seal(prefix, *bodies, codecs, *deflated, choices, crc_tables(), out)
    return out[: offsets[-1]], offsets


def unseal_each(stored: pa.Array) -> Unsealed:
    """Opens an array of binary values. `from_bytes` can say what is wrong with the one at which it stops."""
    data, offsets = _buffers_of(stored)
    # Body i runs from `edges[2 i]` to `edges[2 i + 1]`.
    edges, codecs = np.zeros(2 * len(offsets) - 1, np.int64), np.empty(len(offsets) - 1, np.uint8)
    magic = np.frombuffer(byte_format.prefix(b"", RAW)[:_CODEC_AT], np.uint8)
    size, have_one_header = _open(data, offsets, magic, crc_tables(), edges, codecs)
    edges[2 * size :] = edges[2 * size - 1] if size else 0
    pieces, positions = Bodies(data, edges), np.arange(0, 2 * size, 2)
    if len(compressed := np.flatnonzero(codecs[:size] == DEFLATE)):
        inflated = _inflate_each(pieces, positions[compressed])
        positions[compressed] = pieces.size + np.arange(len(compressed))
        positions = positions[: compressed[inflated.size]] if inflated.size < len(compressed) else positions
        pieces = Bodies.concat([pieces, inflated])
    return Unsealed(pieces.take(positions), have_one_header)


def _buffers_of(stored: pa.Array) -> tuple[U8, I64]:
    """Nothing at all for an array that does not simply hold bytes."""
    if stored.null_count or not len(stored) or stored.type not in (pa.binary(), pa.large_binary()):
        return end_to_end([])
    stored.validate(full=True)
    _, offsets, data = stored.buffers()
    width = 4 if stored.type == pa.binary() else 8
    narrow = np.frombuffer(offsets, f"i{width}", len(stored) + 1, stored.offset * width)
    return np.frombuffer(data or b"", np.uint8), narrow.astype(np.int64)


def _views(bodies: Bodies, positions: I64) -> Iterator[Any]:
    ranges = map(slice, bodies.offsets[positions].tolist(), bodies.offsets[positions + 1].tolist())
    return map(bodies.data.data.__getitem__, ranges)


def _deflate_each(bodies: Bodies, positions: I64) -> Bodies:
    sizes = bodies.offsets[positions + 1] - bodies.offsets[positions]
    makers = map(byte_format.deflater_for, sizes.tolist())  # Cached, so it runs once for each size.
    deflaters, to_flush = tee(map(operator.call, makers))
    deflater = type(zlib.compressobj(1, wbits=-9, memLevel=1))
    starts = map(deflater.compress, deflaters, _views(bodies, positions))
    return Bodies(*end_to_end(list(map(operator.add, starts, map(deflater.flush, to_flush)))))


def _inflate_each(bodies: Bodies, positions: I64) -> Bodies:
    """Stops before the first that `byte_format.unseal` would refuse."""
    sizes = bodies.offsets[positions + 1] - bodies.offsets[positions]
    limits = np.minimum(8 * sizes + 1, byte_format.MAX_BODY).tolist()
    inflaters, to_check = tee(map(zlib.decompressobj, repeat(-15, len(positions))))
    inflated = map(type(zlib.decompressobj()).decompress, inflaters, _views(bodies, positions), limits)
    endings = map(operator.attrgetter("eof", "unused_data"), to_check)
    results: list[tuple[bytes, tuple[bool, bytes]]] = []
    with contextlib.suppress(zlib.error):  # The results so far stay in the list.
        results.extend(zip(inflated, endings, strict=True))
    are_whole = [*map((True, b"").__eq__, map(operator.itemgetter(1), results)), False]
    return Bodies(*end_to_end(list(map(operator.itemgetter(0), results[: are_whole.index(False)]))))


def _n_log_n() -> F64:
    counts = np.arange(_MOST_BOUNDED + 2, dtype=np.float64)
    products: F64 = counts * np.log2(np.maximum(counts, 1))
    return products


@kernel
def _mark_worth_trying(data: U8, offsets: I64, n_log_n: F64, marks: MutU8) -> None:
    histogram = np.empty(257, np.int64)
    for i in range(len(marks)):
        size = offsets[i + 1] - offsets[i]
        marks[i] = size > _MOST_BOUNDED or (
            size >= DEFLATE_FROM and _may_shrink(data, offsets[i], size, n_log_n, histogram)
        )


@inline
def _may_shrink(data: U8, start: int, size: int, n_log_n: F64, histogram: MutI64) -> bool:
    """False if a lower bound on the size of a Huffman-only DEFLATE block (RFC 1951) is no gain.

    The fixed code spends eight bits or more on a byte. A dynamic code spends at least the entropy of the
    bytes, after a table of code lengths. That table takes at least the entropy of four sorts of symbol: a
    zero, a short run of zeros, a long run of zeros, and any other. Short lists of hashes fail the test.
    """
    histogram[:] = 0
    histogram[256] = 1  # The symbol that ends the block.
    for at in range(start, start + size):
        histogram[data[u64(at)]] += 1
    # The block's header, and the 18 lengths of the table's own code that zlib always writes.
    bits = 17 + 3 * 18 + n_log_n[size + 1]
    unused = used = zeros = short_runs = long_runs = others = extra_bits = 0
    for symbol in range(257):
        count = histogram[symbol]
        bits -= n_log_n[u64(count)]
        is_used = signed(count > 0)
        ended = unused * is_used  # The length of the run of zeros that ends here, if one does.
        zeros += ended * (ended < 3)
        short_runs += (ended >= 3) & (ended <= 10)
        long_runs += ended > 10
        unused, used = (unused + 1) * (1 - is_used), (used + 1) * is_used
        # Four or more lengths in a row may be one length and one repeat, which has two extra bits.
        others += is_used * (used <= 3) - (used == 4)
        extra_bits += 2 * (used == 4)
    bits += extra_bits + 3 * short_runs + 7 * long_runs + n_log_n[zeros + short_runs + long_runs + others]
    bits -= n_log_n[zeros] + n_log_n[short_runs] + n_log_n[long_runs] + n_log_n[others]
    return bool(math.floor(bits) <= 8 * (size - 1))


@kernel
def _seal(
    prefix: U8,
    data: U8,
    offsets: I64,
    codecs: U8,
    deflated: U8,
    deflated_offsets: I64,
    choices: I64,
    tables: U64,
    out: MutU8,
) -> None:
    """The n-th body that is compressed is number `choices[n]` of the deflated ones."""
    at = chosen = 0
    for i in range(len(codecs)):
        start = at
        at = copy_bytes(prefix, 0, len(prefix), out, at)
        out[start + _CODEC_AT] = codecs[i]
        if codecs[i] == RAW:
            at = copy_state(data, offsets, i, out, at)
        else:
            at = copy_state(deflated, deflated_offsets, choices[chosen], out, at)
            chosen += 1
        checksum = crc32(out, start, at, tables)
        for byte in range(_CHECKSUM_BYTES):
            out[u64(at + byte)] = checksum >> u64(8 * byte)
        at += _CHECKSUM_BYTES


@kernel
def _open(data: U8, offsets: I64, magic: U8, tables: U64, edges: MutI64, codecs: MutU8) -> tuple[int, bool]:
    """How many envelopes in a row are sound, and whether those have the same header."""
    have_one_header = True
    for i in range(len(codecs)):
        start, end = offsets[i], offsets[i + 1] - _CHECKSUM_BYTES
        if start + _HEADER_AT > end:
            return i, have_one_header
        body = start + _HEADER_AT + signed(data[start + _HEADER_SIZE_AT])
        if data[start + _HEADER_SIZE_AT] == LONG_HEADER:  # The checksum leaves room to read two more bytes.
            body += 2 - LONG_HEADER + signed(data[start + _HEADER_AT])
            body += 256 * signed(data[start + _HEADER_AT + 1])
        faults = crc32(data, start, end, tables)
        for byte in range(_CHECKSUM_BYTES):
            faults ^= u64(data[end + byte]) << u64(8 * byte)
        for byte in range(len(magic)):
            faults |= u64(data[start + byte] != magic[byte])
        if faults or body > end or data[start + _CODEC_AT] > DEFLATE:
            return i, have_one_header
        edges[2 * i], edges[2 * i + 1], codecs[i] = body, end, data[start + _CODEC_AT]
        have_one_header &= body - start == edges[0] - offsets[0]
        for byte in range(_HEADER_AT, body - start if have_one_header else 0):
            have_one_header &= data[u64(start + byte)] == data[u64(offsets[0] + byte)]
    return len(codecs), have_one_header
