"""The stored body of an `HllCount`, and the kernels that check and estimate many of them.

After the four totals come BigQuery's number for the type of the values, and the form. A sparse state then has
the number of its entries and their gaps, and a dense one its registers.
"""

import math

import numpy as np

from beamsketch._kernels.jit import F64, I64, U8, MutF64, MutU8, MutU64, inline, kernel, u64
from beamsketch.sketches.bodies import Bodies
from beamsketch.sketches.body_steps import check_number, check_totals, read_number, skip_totals, write_number
from beamsketch.sketches.distinct.ultraloglog import most_likely_load
from beamsketch.sketches.hll_count.hyperloglog import (
    DENSE,
    SPARSE,
    are_sound_registers,
    count_sound_gaps,
    most_entries,
    sparse_precision,
    sparse_precision_of,
    write_marked,
)
from beamsketch.sketches.parameter_checks import z_score

NO_TYPE, INT64, STRING = 0, 8, 11
"""BigQuery's numbers for the types of values. BYTES is the same as STRING, and an empty sketch has none."""
MAX_TYPE = 2**31 - 1

ERROR = 1.1
"""The standard error of m registers times sqrt(m): sqrt(3 ln 2 - 1) = 1.04, with a margin."""
_BIAS = 1.01
"""The relative bias of their maximum-likelihood estimate, times m."""


def most_body_bytes(precision: int) -> int:
    """Beyond the totals.

    There are at most 0.75 * 2^p gaps. They add up to less than 2^(p + 7), and a gap takes less than one
    further byte for each 2^7 that it spans.
    """
    return 2 << precision


def clash(one: int, other: int) -> ValueError:
    names = {INT64: "integers", STRING: "text or bytes"}
    first, second = (names.get(each, f"values of type number {each}") for each in sorted((one, other)))
    return ValueError(
        f"a sketch in BigQuery's format holds values of one type, so {first} and {second} do not merge"
    )


@inline
def read_state(data: U8, at: int) -> tuple[int, int, int, int]:
    """The type, the form, the number of sparse entries, and where the gaps or the registers begin."""
    value_type, at = read_number(data, skip_totals(data, at))
    form, at = read_number(data, at)
    size, at = read_number(data, at) if form == SPARSE else (0, at)
    return value_type, form, size, at


@inline
def write_sparse(
    out: MutU8, at: int, value_type: int, size: int, bitmap: MutU64, ranks: MutU8, precision: int
) -> int:
    """Writes the `size` entries that are marked, and leaves the bitmap empty."""
    at = write_number(out, write_number(out, at, value_type if size else NO_TYPE), SPARSE)
    return write_marked(bitmap, ranks, precision, out, write_number(out, at, size))


@inline
def write_empty_dense(out: MutU8, at: int, value_type: int, precision: int) -> tuple[int, int]:
    """Gives where the registers begin and end."""
    at = write_number(out, write_number(out, at, value_type), DENSE)
    for register in range(1 << precision):
        out[u64(at + register)] = 0
    return at, at + (1 << precision)


@kernel
def count_sound(data: U8, offsets: I64, precision: int) -> int:
    """How many bodies in a row are just what the sketch would write."""
    for state in range(len(offsets) - 1):
        end = offsets[state + 1]
        _, at = check_totals(data, offsets[state], end, False)
        _, at = check_number(data, at, end, MAX_TYPE)
        form, at = check_number(data, at, end, DENSE)
        if form == DENSE:
            is_sound = end - at == 1 << precision and are_sound_registers(data[at:end], precision)
        else:
            size, at = check_number(data, at, end, most_entries(precision))
            is_sound = (
                at <= end and count_sound_gaps(precision, sparse_precision(precision), data, at, end) == size
            )
        if not is_sound:
            return state
    return len(offsets) - 1


def estimates(bodies: Bodies, precision: int, confidence: float) -> tuple[F64, F64, F64]:
    """The value and the two bounds of each state, as whole numbers."""
    least, loads = np.empty(bodies.size), np.empty(bodies.size)
    _measure(*bodies, precision, least, loads)
    value, lower, upper = least.copy(), least.copy(), least.copy()
    z, registers, places = z_score(confidence), 2**precision, 2 ** sparse_precision_of(precision)

    # n values share an entry about n^2 / (2 places) times. Where even once is too unlikely, none is added.
    rows = np.flatnonzero((loads < 0) & (least * (least - 1) > places * (1 - confidence)))
    # Linear counting, with its variance (Whang, Vander-Zanden and Taylor, "A Linear-Time Probabilistic
    # Counting Algorithm for Database Applications", 1990). z^2 / 6 allows for the skew of a Poisson number.
    load = -np.log1p(-least[rows] / places)
    likeliest, spread = places * load, z * np.sqrt(places * (np.expm1(load) - load))
    value[rows], upper[rows] = np.rint(likeliest), np.rint(likeliest + spread + z * z / 6)
    lower[rows] = np.maximum(np.floor(likeliest - spread), least[rows])

    # The logarithm of the estimate from registers is much closer to normal than the estimate is.
    rows = np.flatnonzero(loads >= 0)
    likeliest = np.maximum(registers * loads[rows] / (1 + _BIAS / registers), least[rows])
    factor = math.exp(z * ERROR / math.sqrt(registers))
    value[rows], upper[rows] = np.rint(likeliest), np.ceil(likeliest * factor)
    lower[rows] = np.maximum(np.floor(likeliest / factor), least[rows])
    return value, lower, upper


@kernel
def _measure(data: U8, offsets: I64, precision: int, least: MutF64, loads: MutF64) -> None:
    """The fewest values that each state can have seen, and its values for each register or else -1."""
    shifted = np.empty(1 << precision, np.uint8)
    for state in range(len(least)):
        _, form, size, at = read_state(data, offsets[state])
        loads[state] = -1
        if form == DENSE:
            # An UltraLogLog register without its two history bits is a HyperLogLog register.
            registers = data[at : at + len(shifted)]
            for register in range(len(shifted)):
                shifted[register] = registers[register] << 2
            loads[state], size = most_likely_load(shifted, False)
        least[state] = size
