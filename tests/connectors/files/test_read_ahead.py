"""The thread that reads ahead keeps the order, stays within its memory, and ends with its reader."""

import os
import queue
import subprocess
import sys
import threading

import pytest

from beamsketch._kernels import jit
from beamsketch.connectors.files.read_ahead import HEAD_START_BYTES, read_ahead


class Counting:
    """Endless batches, which are the numbers from 1."""

    def __init__(self):
        self.made, self.is_closed = queue.Queue(), False

    def __iter__(self):
        try:
            for number in range(1, sys.maxsize):
                self.made.put(number)
                yield number
        finally:
            self.is_closed = True

    def wait_for(self, number):
        while self.made.get(timeout=60) < number:
            pass


def readers():
    return [thread for thread in threading.enumerate() if thread.name == "beamsketch-read"]


def test_an_error_comes_after_the_batches_before_it():
    def failing():
        yield from range(500)
        raise OSError("the disk is gone")

    taken = []
    with pytest.raises(OSError, match="the disk is gone"):
        taken.extend(read_ahead(failing(), lambda _: 1))
    assert taken == list(range(500))


@pytest.mark.parametrize(("is_starting", "most"), [(False, 2), (True, 10)])
def test_it_reads_only_so_far_ahead_and_stops_when_closed(is_starting, most, monkeypatch):
    monkeypatch.setattr(jit, "is_starting", lambda: is_starting)
    source, before = Counting(), readers()
    ahead = read_ahead(iter(source), lambda _: HEAD_START_BYTES // os.cpu_count() // 10 + 1)
    assert next(ahead) == 1
    source.wait_for(most)
    with pytest.raises(queue.Empty):
        source.made.get(timeout=0.1)
    ahead.close()
    assert source.is_closed
    assert source.made.empty()
    assert readers() == before


def test_a_process_is_starting_until_its_first_kernel_is_ready():
    script = """
from beamsketch._kernels import jit
from beamsketch.sketches import DistinctCount
assert jit.is_starting()
DistinctCount().update(["a"] * 1000)
assert not jit.is_starting()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
