"""The bytes of an Apache DataSketches compact Theta sketch: serial version 3, and the bit-packed 4."""

import struct

import numpy as np

from beamsketch._kernels.jit import U64
from beamsketch.sketches.byte_format import ascends
from beamsketch.sketches.sets.hash_sample import EVERYTHING

_FAMILY = 3
_SEED_HASH = 0x93CC  # The 16-bit hash by which DataSketches recognises its default seed, 9001.
_READ_ONLY, _EMPTY, _COMPACT, _ORDERED = 2, 4, 8, 16
_HEADER = struct.Struct("<6BH")


def write(keys: U64, theta: int) -> bytes:
    exact = theta == EVERYTHING
    words = 3 if not exact else 2 if len(keys) > 1 else 1
    flags = _READ_ONLY | _COMPACT | _ORDERED | (_EMPTY if exact and not len(keys) else 0)
    header = _HEADER.pack(words, 3, _FAMILY, 0, 0, flags, _SEED_HASH) + struct.pack("<QQ", len(keys), theta)
    return header[: 8 * words] + keys.tobytes()


def read(data: bytes) -> tuple[U64, int]:
    """The ascending keys, and theta. Raises ValueError for anything but a whole sketch."""
    words, version, family, key_bits, count_bytes, flags, seed_hash = _HEADER.unpack(_piece(data, 0, 8))
    if family != _FAMILY:
        raise ValueError("these bytes are not a compact Theta sketch of DataSketches")
    if version not in (3, 4):
        raise ValueError(f"the Theta sketch has serial version {version}, and only 3 and 4 can be read")
    if flags & _EMPTY:
        if len(data) > 24:
            raise _damaged("it says that it is empty, and is not")
        return np.empty(0, np.uint64), EVERYTHING
    if seed_hash != _SEED_HASH:
        raise ValueError("the Theta sketch was not made with the default seed of DataSketches, 9001")
    most_words = 3 if version == 3 else 2
    if not 1 <= words <= most_words:
        raise _damaged("its header is impossible")
    theta = _number(data, 8 * words - 8, 8) if words == most_words else EVERYTHING
    if version == 3:
        size = _number(data, 8, 4) if words > 1 else 1
        keys = np.sort(np.frombuffer(_piece(data, 8 * words, 8 * size), np.uint64))
    else:
        size = _number(data, 8 * words, count_bytes)
        keys = _unpack_gaps(data, 8 * words + count_bytes, size, key_bits).cumsum()
    if not 0 < theta <= EVERYTHING or np.any(keys >= theta) or not ascends(keys):
        raise _damaged("its hashes repeat or lie above its threshold")
    return keys, theta


def _unpack_gaps(data: bytes, at: int, size: int, bits: int) -> U64:
    """The differences between neighbouring keys, each in `bits` bits, the highest first."""
    if not 0 < bits < 64:
        raise _damaged("its header is impossible")
    stream = np.unpackbits(np.frombuffer(_piece(data, at, (size * bits + 7) // 8), np.uint8))
    padded = np.zeros((size, 64), np.uint8)
    padded[:, 64 - bits :] = stream[: size * bits].reshape(size, bits)
    return np.packbits(padded).view(">u8").astype(np.uint64)


def _number(data: bytes, at: int, size: int) -> int:
    return int.from_bytes(_piece(data, at, size), "little")


def _piece(data: bytes, at: int, size: int) -> bytes:
    if at + size > len(data):
        raise _damaged("it is cut off")
    return data[at : at + size]


def _damaged(reason: str) -> ValueError:
    return ValueError(f"the DataSketches Theta sketch is damaged: {reason}")
