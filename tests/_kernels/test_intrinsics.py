import os
import subprocess
import sys

WORDS = """
import numpy as np
from beamsketch._kernels.intrinsics import load_word, store_word
from beamsketch._kernels.jit import U8, MutU8, kernel

@kernel
def load(data: U8, at: int):
    return load_word(data, at)

@kernel
def store(data: MutU8, at: int):
    store_word(data, at, 0)

memory = np.arange(30, dtype=np.uint8)
assert load(memory, 3) == int.from_bytes(range(3, 11), "little")
for access in (load, store):
    for at in (-1, 0, 2, 3, 10):
        try:
            access(memory[10:20], at)
        except IndexError:
            print(access.__name__, at)
assert memory.tolist() == [*range(10), *[0] * 10, *range(20, 30)]
"""


def test_bounds_checks_cover_every_byte_of_a_word(tmp_path):
    (tmp_path / "words.py").write_text(WORDS)
    variables = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, tmp_path / "words.py"], env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == [f"{name} {at}" for name in ("load", "store") for at in (-1, 3, 10)]
