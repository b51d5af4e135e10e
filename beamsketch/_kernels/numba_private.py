"""All that beamsketch takes from Numba beyond its documented interface.

`tests/_kernels/test_numba_private.py` fails when a release of Numba changes any of it.
"""

from typing import Any

WITHOUT_REFERENCE_COUNTS = {"_nrt": False, "no_cpython_wrapper": True}
"""Options of `njit` for a function that only kernels call.

Without Numba's runtime, passing an array costs no atomic update of its reference count, and the function
cannot allocate. Without a wrapper for calls from Python, it compiles sooner.
"""

WITHOUT_C_WRAPPER = {"no_cfunc_wrapper": True}
"""By default Numba adds an entry point for calls from C, with a whole copy of the function in it."""


def add_to_cache_key(function: Any, text: str) -> None:
    """Numba has no option for this, but it names a function's cache files after its qualified name."""
    function.__qualname__ += f"_{text}"
