"""Keeps threads from doing small work side by side.

Each kernel call gives up the GIL. Two threads that make short calls hand it back and forth through the
operating system, which costs more than the calls do, so they are faster one after the other.
"""

import contextlib
import threading
from collections.abc import Iterator

_PATIENCE_SECONDS = 3
_turn = threading.Lock()


@contextlib.contextmanager
def taking_turns(is_small_work: bool) -> Iterator[None]:
    """Only advice. A turn that is kept too long, as by a generator whose consumer failed, is ignored."""
    global _turn
    turn = _turn
    is_ours = is_small_work and turn.acquire(timeout=_PATIENCE_SECONDS)
    if is_small_work and not is_ours:
        _turn = threading.Lock()
    try:
        yield
    finally:
        if is_ours:
            turn.release()
