"""The bytes of an Apache DataSketches compact Theta sketch: serial version 3, and the bit-packed 4."""

import numpy as np

from beamsketch._kernels.intrinsics import load_word, store_word
from beamsketch._kernels.jit import U8, U64, MutU8, MutU64, inline, kernel, signed, u64
from beamsketch.sketches.sets.hash_sample import EVERYTHING

FAMILY = 3
HEADER_BYTES = 24
"""At most."""
_SEED_HASH = 0x93CC  # The 16-bit hash by which DataSketches recognises its default seed, 9001.
_READ_ONLY, _EMPTY, _COMPACT, _ORDERED = 2, 4, 8, 16

_DAMAGED = "the DataSketches Theta sketch is damaged: "
FAULTS = (
    "",
    "these bytes are not a compact Theta sketch of DataSketches",
    "the Theta sketch has another serial version than 3 and 4, the only ones that can be read",
    "the Theta sketch was not made with the default seed of DataSketches, 9001",
    _DAMAGED + "it is cut off",
    _DAMAGED + "it says that it is empty, and is not",
    _DAMAGED + "its header is impossible",
    _DAMAGED + "its hashes repeat or lie above its threshold",
)
_SOUND, _OTHER_FAMILY, _OTHER_VERSION, _OTHER_SEED, _CUT_OFF, _NOT_EMPTY, _BAD_HEADER, _BAD_KEYS = range(8)


def write(keys: U64, theta: int) -> bytes:
    header = np.empty(HEADER_BYTES, np.uint8)
    return header[: write_header(header, 0, len(keys), theta)].tobytes() + keys.tobytes()


@kernel
def write_header(out: MutU8, at: int, size: int, theta: int) -> int:
    """Gives the position of the keys. There must be room for `HEADER_BYTES`."""
    exact = theta == EVERYTHING
    words = 3 if not exact else 2 if size > 1 else 1
    flags = _READ_ONLY | _COMPACT | _ORDERED | (_EMPTY if exact and size == 0 else 0)
    store_word(out, at, u64(words | 3 << 8 | FAMILY << 16 | flags << 40) | u64(_SEED_HASH) << u64(48))
    store_word(out, at + 8, size)
    store_word(out, at + 16, theta)
    return at + 8 * words


def read(data: bytes) -> tuple[U64, int]:
    """The ascending keys, and theta. Raises ValueError for anything but a whole sketch."""
    fault, keys, theta = read_sketch(np.frombuffer(data, np.uint8))
    if fault:
        raise ValueError(FAULTS[fault])
    return keys, theta


@kernel
def read_sketch(data: U8) -> tuple[int, MutU64, int]:
    """Its position in `FAULTS`, and then as `read`."""
    fault, size, theta, start = _read_header(data)
    keys = np.empty(size, np.uint64)
    if size and data[1] == 4:
        _add_up_gaps(data[start:], signed(data[3]), keys)
    else:
        for i in range(size):
            keys[i] = load_word(data, start + 8 * i)
        if not _ascend(keys):
            keys.sort()
    if theta <= 0 or not _ascend(keys) or (size and keys[-1] >= u64(theta)):
        fault = _BAD_KEYS
    return fault, keys, theta


@inline
def _read_header(data: U8) -> tuple[int, int, int, int]:
    """The fault, the number of keys, theta, and the position of the keys, which are seen to be all there."""
    if len(data) < 8:
        return _CUT_OFF, 0, EVERYTHING, 0
    words, version, key_bits, size_bytes = signed(data[0]), data[1], signed(data[3]), signed(data[4])
    if data[2] != FAMILY or not 3 <= version <= 4:
        return _OTHER_FAMILY if data[2] != FAMILY else _OTHER_VERSION, 0, EVERYTHING, 0
    if data[5] & _EMPTY:
        return _NOT_EMPTY if len(data) > HEADER_BYTES else _SOUND, 0, EVERYTHING, 0
    if _number(data, 6, 2) != _SEED_HASH:
        return _OTHER_SEED, 0, EVERYTHING, 0
    most_words = 3 if version == 3 else 2
    if not 1 <= words <= most_words or (version == 4 and not (0 < key_bits < 64 and size_bytes <= 4)):
        return _BAD_HEADER, 0, EVERYTHING, 0
    start = 8 * words + (size_bytes if version == 4 else 0)
    if len(data) < start:
        return _CUT_OFF, 0, EVERYTHING, 0
    if version == 3:
        size, key_bits = _number(data, 8, 4) if words > 1 else 1, 64
    else:
        size = _number(data, 8 * words, size_bytes)
    if size * key_bits > 8 * (len(data) - start):
        return _CUT_OFF, 0, EVERYTHING, 0
    return _SOUND, size, _number(data, 8 * words - 8, 8) if words == most_words else EVERYTHING, start


@inline
def _add_up_gaps(packed: U8, bits: int, keys: MutU64) -> None:
    """Version 4 has the differences between neighbouring keys, each in `bits` bits, the highest first."""
    key = byte = u64(0)
    at = unread = 0  # So many low bits of `byte` belong to the next gap.
    for i in range(len(keys)):
        gap, wanted = byte & (u64(1) << u64(unread)) - u64(1), bits - unread
        while wanted >= 8:
            gap, at, wanted = gap << u64(8) | u64(packed[u64(at)]), at + 1, wanted - 8
        if wanted > 0:
            byte, at, unread = u64(packed[u64(at)]), at + 1, 8 - wanted
            gap = gap << u64(wanted) | byte >> u64(unread)
        else:
            unread = -wanted
            gap >>= u64(unread)
        keys[i] = key = key + gap


@inline
def _ascend(keys: U64) -> bool:
    falls = 0
    for i in range(len(keys) - 1):
        falls += keys[i + 1] <= keys[i]
    return falls == 0


@inline
def _number(data: U8, at: int, size: int) -> int:
    number = 0
    for byte in range(size):
        number |= signed(data[u64(at + byte)]) << 8 * byte
    return number
