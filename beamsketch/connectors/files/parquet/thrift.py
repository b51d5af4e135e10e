"""Reads a struct in Thrift's compact protocol, which is what heads each page of a Parquet file."""

from typing import Any

_TRUE, _FALSE, _I16, _I64, _BINARY, _STRUCT = 1, 2, 4, 6, 8, 12
_MAX_DEPTH = 8


def read_struct(data: bytes, at: int = 0, depth: int = 0) -> tuple[dict[int, Any], int]:
    """Its integers, booleans and structs by field number, and where it ends.

    Raises IndexError where `data` ends too soon, and ValueError for what no page header holds.
    """
    fields: dict[int, Any] = {}
    number = 0
    while head := data[at]:
        kind, at = head & 15, at + 1
        if head >> 4:
            number += head >> 4
        else:
            number, at = _signed(data, at)
        if _I16 <= kind <= _I64:
            fields[number], at = _signed(data, at)
        elif kind in (_TRUE, _FALSE):
            fields[number] = kind == _TRUE
        elif kind == _BINARY:
            size, at = read_varint(data, at)
            at += size
        elif kind == _STRUCT and depth < _MAX_DEPTH:
            fields[number], at = read_struct(data, at, depth + 1)
        else:
            raise ValueError("a page header has a field of an unknown type")
    return fields, at + 1


def read_varint(data: bytes, at: int) -> tuple[int, int]:
    number = 0
    for shift in range(0, 70, 7):
        byte, at = data[at], at + 1
        number |= (byte & 127) << shift
        if byte < 128:
            return number, at
    raise ValueError("a page header has a number of more than 64 bits")


def _signed(data: bytes, at: int) -> tuple[int, int]:
    number, at = read_varint(data, at)
    return (number >> 1) ^ -(number & 1), at
