"""Each test fails if Numba changes a part that `numba_private.py` relies on."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from beamsketch._kernels.jit import I64, inline, kernel
from beamsketch._kernels.numba_private import WITHOUT_C_WRAPPER

CALLER = """
import constants
from beamsketch._kernels import jit
from steps import step

@jit.kernel
def total(x: int):
    return step(x) + constants.EXTRA

compiled = []
jit.before_compiling.append(lambda: compiled.append(True))
print(total(1), "compiled" if compiled else "cached")
"""
STEPS = """
from beamsketch._kernels.jit import inline
from constants import FACTORS

@inline
def step(x):
    return x * FACTORS[0] + {}
"""
CONSTANTS = "import numpy\nFACTORS, EXTRA = numpy.array([{}]), {}"


def test_a_cached_kernel_is_compiled_again_when_another_file_changes(tmp_path):
    def run(addend, factor, extra):
        (tmp_path / "steps.py").write_text(STEPS.format(addend))
        (tmp_path / "constants.py").write_text(CONSTANTS.format(factor, extra))
        variables = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        return subprocess.check_output(command, env=variables, text=True).strip()

    (tmp_path / "caller.py").write_text(CALLER)
    assert run(1, 10, 100) == "111 compiled"
    assert run(1, 10, 100) == "111 cached"
    assert run(2, 10, 100) == "112 compiled"
    assert run(2, 20, 100) == "122 compiled"
    assert run(2, 20, 200) == "222 compiled"


@inline
def _copied(numbers):
    return np.empty(len(numbers))


@kernel
def _allocates_in_an_inline_function(numbers: I64):
    return _copied(numbers)


def test_inline_functions_are_compiled_without_the_runtime_that_counts_references():
    with pytest.raises(Exception, match="Only accept returning of array passed into the function"):
        _allocates_in_an_inline_function(np.arange(3))


def test_no_entry_point_for_c_is_compiled():
    def double(x):
        return 2 * x

    found = []
    for options in ({}, WITHOUT_C_WRAPPER):
        compiled = numba.njit("int64(int64)", **options)(double)
        found.append("@cfunc." in compiled.inspect_llvm(compiled.signatures[0]))
    assert found == [True, False]
