"""The text formats, one Python value at a time: slow and readable.

A row is a tuple of plain values: a window's times are text already, and a whole float is an integer.
"""

import json
import math
import re
from decimal import Decimal

from rich.cells import cell_len

from beamsketch._engine.results import as_text
from beamsketch._errors import UNSAFE, printable

FORMULA = re.compile(r"'*([\t\r\n]|\s*[-=+@＝＋－＠])")
NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?")
NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^$|^ | $')


def plain(value):
    """With only the types that JSON has."""
    if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return as_text(value)


def json_lines(names, rows):
    objects = (dict(zip(names, map(plain, row), strict=True)) for row in rows)
    lines = (json.dumps(each, ensure_ascii=False, separators=(",", ":")) for each in objects)
    return "".join(UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", line) + "\n" for line in lines)


def delimited(names, rows, delimiter, to_terminal):
    def cell(value):
        if value is None:
            return ""
        if not isinstance(value, str):
            return json.dumps(value)
        if FORMULA.match(value) and not NEGATIVE_NUMBER.fullmatch(value):
            value = f"'{value}"
        if to_terminal:
            value = printable(value)
        return '"' + value.replace('"', '""') + '"' if NEEDS_QUOTES.search(value) else value

    def line(row):
        pairs = zip(names, row, strict=True)
        cells = ("-inf" if pair == ("estimate", -math.inf) else cell(plain(pair[1])) for pair in pairs)
        return delimiter.join(cells) + "\n"

    return "".join(map(line, [names, *rows]))


def aligned(names, rows, keys, numeric):
    def shown(name, value):
        if value is None:
            return "(null)" if name in keys else ""
        if name not in numeric:
            return printable(as_text(value)) or '""'
        if isinstance(value, int):
            return f"{value:,}"
        digits = Decimal(f"{value:.15g}").normalize().as_tuple().digits
        if len(digits) <= 12 or (value == round(value, 2) and abs(value) < 1e15):
            return f"{value:,.15g}"
        return f"{value:,.0f}" if 1e5 <= abs(value) <= 2**126 else f"{value:,.6g}"

    if not rows:
        return "(no rows)\n"
    columns = []
    for name, values in zip(names, zip(*rows, strict=True), strict=True):
        if name in keys or any(value is not None for value in values):
            cells = [printable(name), *(shown(name, value) for value in values)]
            widest = min(max(map(cell_len, cells)), 60)
            paddings = [" " * (widest - cell_len(cell)) for cell in cells]
            pairs = (
                zip(paddings, cells, strict=True) if name in numeric else zip(cells, paddings, strict=True)
            )
            columns.append(list(map("".join, pairs)))
    return "".join("  ".join(line).rstrip() + "\n" for line in zip(*columns, strict=True))
