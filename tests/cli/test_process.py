import subprocess
import sys

import pytest

REPORTS_MODULES = """
import atexit, sys
from beamsketch.cli import main
status = main({arguments})
unneeded = {{"bson", "cffi", "pandas", "requests", "scipy"}}
atexit.register(lambda: print("loaded:", *sorted(unneeded & set(sys.modules))))
sys.exit(status)
"""


def loaded_by(arguments, tmp_path):
    (tmp_path / "in.csv").write_text("user\na\nb\n")
    code = REPORTS_MODULES.format(arguments=arguments)
    command = [sys.executable, "-c", code, "run", tmp_path / "in.csv", "--distinct", "user"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "distinct" in done.stdout
    return done.stdout.partition("loaded:")[2].split()


def test_a_local_job_imports_no_library_that_it_does_not_need(tmp_path):
    assert loaded_by("", tmp_path) == []


def test_nothing_is_hidden_from_a_program_that_calls_the_command(tmp_path):
    assert {"bson", "requests", "scipy"} <= set(loaded_by("sys.argv[1:]", tmp_path))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_output_that_cannot_be_written_is_not_a_success():
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "beamsketch", "schema"], stdout=full, stderr=subprocess.PIPE
        )
    assert done.returncode != 0
    assert b"No space left" in done.stderr
