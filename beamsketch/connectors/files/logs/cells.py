"""The steps that the kernels of all log formats share."""

from beamsketch._kernels.jit import U8, MutI64, MutU8, inline
from beamsketch.connectors.files.spans import NULL, SPACE, byte

_DASH, _A, _Z, _COLON = b"-AZ:"


@inline
def is_dash(data: U8, start: int, stop: int) -> bool:
    return stop == start + 1 and byte(data, start) == _DASH


@inline
def note_cell(data: U8, start: int, stop: int, kind: int, index: int, kinds: MutU8, bounds: MutI64) -> None:
    """Notes a cell in the arrays of `Spans`. It is null if it is empty or `-`."""
    kinds[index] = NULL if stop <= start or is_dash(data, start, stop) else kind
    bounds[2 * index], bounds[2 * index + 1] = start, stop


@inline
def port_colon(data: U8, start: int, stop: int) -> int:
    """The offset of the last colon in `address:port`, or `stop` if there is none."""
    colon = stop - 1
    while colon >= start and byte(data, colon) != _COLON:
        colon -= 1
    return stop if colon < start else colon


@inline
def request_parts(data: U8, start: int, stop: int) -> tuple[int, int]:
    """Where the method and the path stop. A request that is not HTTP has neither, and gives -1."""
    method = start
    while _A <= byte(data, method) <= _Z or (method > start and byte(data, method) == _DASH):
        method += 1
    if method == start or method >= stop or byte(data, method) != SPACE:
        return -1, -1
    last = stop - 1
    while byte(data, last) != SPACE:
        last -= 1
    return method, last if last > method else stop
