"""The one encoding of a value, a tag and a payload, such that values equal in Python encode alike.

Tags and payloads are stored in sketches and decide every hash: they can be added to, never changed.
"""

import datetime as dt
import math
import struct
import uuid
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

NULL, BOOL, INT, TEXT, FLOAT, UINT, BYTES, TUPLE, BIG_INT, DECIMAL, UUID = range(11)
DATE, DATETIME, INSTANT, TIME, DURATION = range(11, 16)
NANOS = 16
"""Added to the tag of a time that is not a whole number of microseconds: its payload counts nanoseconds."""
NUMBER_TAGS = BOOL, INT, FLOAT, UINT, BIG_INT, DECIMAL

# What a sketch has seen. A scalar sets the low four bits; place i of a tuple sets the four at 4 * (i + 1).
NUMBERS, TEXTS, BINARIES, OTHERS = 1, 2, 4, 8
FAMILY_NAMES = {NUMBERS: "numbers", TEXTS: "text", BINARIES: "bytes", OTHERS: "times or UUIDs"}

PART = struct.Struct("<BI")
"""The tag and payload length that go before each part of a tuple."""
_INT64_END = 2**63
_MAX_DEPTH = 16
MAX_DIGITS = 4000  # Python refuses to print integers much longer.
_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)

Encoded = tuple[int, bytes, int]
"""Tag, payload and families."""
_MISSING: Encoded = (NULL, b"", 0)


def encode(value: Any, depth: int = 0) -> Encoded:
    if isinstance(value, str):
        return TEXT, value.encode("utf-8", "surrogatepass"), TEXTS
    if value is None:
        return _MISSING
    if isinstance(value, bool | np.bool_):
        return BOOL, _word(int(value)), NUMBERS
    if isinstance(value, np.datetime64 | np.timedelta64):  # Before integers: a timedelta64 is one to NumPy.
        return _encode_numpy_time(value)
    if isinstance(value, int | np.integer):
        return _encode_integer(int(value))
    if isinstance(value, float | np.floating):
        return _encode_float(float(value))
    if isinstance(value, bytes | bytearray | memoryview):
        return BYTES, bytes(value), BINARIES
    if isinstance(value, tuple):
        return _encode_tuple(value, depth)
    if isinstance(value, Decimal):
        return _encode_decimal(value)
    if isinstance(value, Fraction) and (value.denominator == 1 or float(value) == value):
        return encode(value.numerator if value.denominator == 1 else float(value))
    if isinstance(value, uuid.UUID):
        return UUID, value.bytes, OTHERS
    if type(value).__name__ in ("NAType", "NaTType"):  # pandas' missing values, known without importing it.
        return _MISSING
    return _encode_time(value)


def _word(number: int) -> bytes:
    return number.to_bytes(8, "little", signed=True)


def _encode_integer(number: int) -> Encoded:
    if -(2**63) <= number < 2**63:
        return INT, _word(number), NUMBERS
    if 0 <= number < 2**64:
        return UINT, number.to_bytes(8, "little"), NUMBERS
    if abs(number) < 2**1024 - 2**970 and float(number) == number:
        return FLOAT, struct.pack("<d", number), NUMBERS
    if abs(number) >= 10**MAX_DIGITS:
        raise ValueError(f"an integer of more than {MAX_DIGITS} digits cannot be counted")
    return BIG_INT, str(number).encode(), NUMBERS


def _encode_float(number: float) -> Encoded:
    if math.isnan(number):
        return _MISSING
    if number.is_integer():
        return _encode_integer(int(number))
    return FLOAT, struct.pack("<d", number), NUMBERS


def _encode_decimal(number: Decimal) -> Encoded:
    if number.is_nan() or number.is_infinite() or number.is_zero():
        return _MISSING if number.is_nan() else _encode_float(float(number))
    if abs(number.adjusted()) >= MAX_DIGITS:
        raise ValueError(f"a decimal of more than {MAX_DIGITS} digits cannot be counted")
    if number == int(number):
        return _encode_integer(int(number))
    if number == Decimal.from_float(float(number)):
        return _encode_float(float(number))
    return DECIMAL, f"{number:f}".rstrip("0").encode(), NUMBERS


def _encode_tuple(parts: tuple[Any, ...], depth: int) -> Encoded:
    if depth >= _MAX_DEPTH:
        raise ValueError(f"tuples nested more than {_MAX_DEPTH} deep cannot be counted")
    encoded = [encode(part, depth + 1) for part in parts]
    if any(tag == NULL for tag, _, _ in encoded):
        return _MISSING
    payload = b"".join(PART.pack(max(tag, INT), len(part)) + part for tag, part, _ in encoded)
    return TUPLE, payload, tuple_families([families for _, _, families in encoded])


def tuple_families(parts: list[int]) -> int:
    return sum((families & 15) << 4 * (place + 1) for place, families in enumerate(parts[:15]))


def mixed_families(families: int) -> str | None:
    """Such as "numbers and text" where one place has held both, else None."""
    while families:
        if (families & 15).bit_count() > 1:
            return " and ".join(name for bit, name in FAMILY_NAMES.items() if families & bit)
        families >>= 4
    return None


def _encode_time(value: Any) -> Encoded:
    if isinstance(value, dt.datetime):
        offset = value.utcoffset()
        days = value.toordinal() - _EPOCH.toordinal()
        micros = days * 86_400_000_000 + _micros_of_day(value) - (offset // _MICROSECOND if offset else 0)
        tag = DATETIME if offset is None else INSTANT
        return _encode_nanos(tag, micros * 1000 + getattr(value, "nanosecond", 0))
    if isinstance(value, dt.date):
        return DATE, _word(value.toordinal() - _EPOCH.toordinal()), OTHERS
    if isinstance(value, dt.time) and value.tzinfo is None:
        return _encode_nanos(TIME, _micros_of_day(value) * 1000)
    if isinstance(value, dt.timedelta):
        micros = (value.days * 86_400 + value.seconds) * 1_000_000 + value.microseconds
        return _encode_nanos(DURATION, micros * 1000 + getattr(value, "nanoseconds", 0))
    if type(value).__name__ == "Timestamp" and hasattr(value, "micros"):  # Beam's.
        return _encode_nanos(INSTANT, value.micros * 1000)
    raise TypeError(
        f"cannot count a value of type {type(value).__name__}: "
        "use text, bytes, numbers, times, UUIDs or tuples of them"
    )


def _micros_of_day(value: dt.datetime | dt.time) -> int:
    return ((value.hour * 60 + value.minute) * 60 + value.second) * 1_000_000 + value.microsecond


def _encode_numpy_time(value: np.datetime64 | np.timedelta64) -> Encoded:
    if np.isnat(value):
        return _MISSING
    plain = value.item()
    if not isinstance(plain, int):
        return _encode_time(plain)
    # NumPy gives a bare integer for nanoseconds, and for years that `datetime` cannot hold.
    tag, kind = (DATETIME, "M8") if isinstance(value, np.datetime64) else (DURATION, "m8")
    unit = np.datetime_data(value.dtype)[0]
    if tag == DATETIME and unit in "YMWD":
        return DATE, value.astype("M8[D]").tobytes(), OTHERS
    if unit in ("ns", "ps", "fs", "as"):
        return _encode_nanos(tag, int(value.astype(f"{kind}[ns]").astype(np.int64)))
    return tag, value.astype(f"{kind}[us]").tobytes(), OTHERS


def _encode_nanos(tag: int, nanos: int) -> Encoded:
    micros, rest = divmod(nanos, 1000)
    if not -(2**63) <= (nanos if rest else micros) < 2**63:
        raise ValueError("a time or duration beyond 64 bits cannot be counted")
    return (tag + NANOS, _word(nanos), OTHERS) if rest else (tag, _word(micros), OTHERS)


def decode(tag: int, payload: bytes, depth: int = 0) -> Any:
    """The Python value. Raises ValueError for a payload that `encode` cannot have made."""
    if tag == TEXT:
        try:
            return payload.decode("utf-8", "surrogatepass")
        except UnicodeDecodeError:  # Arrow does not insist that text is valid.
            return payload.decode("utf-8", "backslashreplace")
    if tag == NULL:
        return None
    if tag == BYTES:
        return payload
    if tag == TUPLE:
        return _decode_tuple(payload, depth)
    if tag == UUID:
        return uuid.UUID(bytes=payload)
    if tag in (BIG_INT, DECIMAL):
        if not payload.removeprefix(b"-").replace(b".", b"", 1).isdigit():
            raise ValueError("an item is not the number it claims to be")
        return int(payload) if tag == BIG_INT else Decimal(payload.decode())
    if len(payload) != 8:
        raise ValueError(f"an item with tag {tag} has {len(payload)} bytes")
    if tag == FLOAT:
        (number,) = struct.unpack("<d", payload)
        return int(number) if number.is_integer() else number
    number = int.from_bytes(payload, "little", signed=tag != UINT)
    if tag in (BOOL, INT, UINT):
        return bool(number) if tag == BOOL else number
    return _decode_time(tag, number)


def _decode_tuple(payload: bytes, depth: int) -> tuple[Any, ...]:
    parts = []
    at = 0
    while at < len(payload):
        if depth >= _MAX_DEPTH or at + PART.size > len(payload):
            raise ValueError("a tuple is cut short or nested too deep")
        tag, size = PART.unpack_from(payload, at)
        at += PART.size + size
        parts.append(decode(tag, payload[at - size : at], depth + 1))
    return tuple(parts)


def _decode_time(tag: int, number: int) -> Any:
    """A `datetime` type where one can hold the value, else a NumPy one."""
    if tag in (DATETIME + NANOS, INSTANT + NANOS):
        return np.datetime64(number, "ns")
    if tag in (TIME + NANOS, DURATION + NANOS):
        return np.timedelta64(number, "ns")
    if tag == DURATION:
        return number * _MICROSECOND
    if tag not in (DATE, DATETIME, INSTANT, TIME):
        raise ValueError(f"an item has the unknown tag {tag}")
    try:
        if tag == DATE:
            return _EPOCH.date() + dt.timedelta(days=number)
        moment = _EPOCH + number * _MICROSECOND
    except OverflowError:
        return np.datetime64(number, "D") if tag == DATE else np.datetime64(number, "us")
    if tag == TIME:
        return moment.time()
    return moment.replace(tzinfo=dt.UTC) if tag == INSTANT else moment


def count_values(values: list[Any]) -> dict[Any, int]:
    """How often each value occurs that is not missing. The keys are the values as `decode` gives them."""
    counts: dict[Any, int] = {}
    for value in values:
        kind = type(value)
        if kind is not str and not (kind is int and abs(value) < _INT64_END):
            tag, payload, _ = encode(value)
            if tag == NULL:
                continue
            value = decode(tag, payload)
        counts[value] = counts[value] + 1 if value in counts else 1
    return counts


def sort_key(value: Any) -> tuple[Any, ...]:
    """Orders decoded values of any mix of types: missing first, then numbers, text and the rest."""
    if isinstance(value, str):
        return 2, value
    if value is None:
        return (0,)
    if isinstance(value, int | float | Decimal):
        return 1, value
    if isinstance(value, tuple):
        return 3, tuple(map(sort_key, value))
    return 4, type(value).__name__, getattr(value, "tzinfo", None) is None, value
