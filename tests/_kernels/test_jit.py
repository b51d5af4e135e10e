"""Loading a kernel leaves the garbage collector as the user's program had set it."""

import gc

import pytest

from beamsketch._kernels.jit import Deferred


@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_collector_pauses_only_while_a_kernel_loads(is_enabled):
    def build(_):
        was_enabled = gc.isenabled()
        return lambda: was_enabled

    (gc.enable if is_enabled else gc.disable)()
    try:
        assert Deferred(len, build)() is False
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()
