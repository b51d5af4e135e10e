import inspect
import os
import re
import subprocess
import sys

import pytest

from beamsketch.cli import beamsketch
from beamsketch.sketches.base import KINDS


@pytest.mark.parametrize("command", ["profile", "run", "rollup", "overlap"])
def test_every_flag_is_shown_once_under_a_title(cli, command):
    lines = cli(f"{command} --help").out.splitlines()
    shown = [line.replace(",", " ").split()[:2] for line in lines if line.startswith("  -")]
    flags = [
        max(flag.opts, key=len) for flag in beamsketch.commands[command].params if flag.opts[0][0] == "-"
    ]
    assert [flag for flag in flags if sum(flag in words for words in shown) != 1] == []
    assert "Other:" not in lines


def test_the_first_screen_has_the_usual_job(cli):
    screen = "\n".join(cli("run --help").out.splitlines()[:24])
    for flag in ("--count", "--distinct", "--top", "--by", "--time", "--window", "--where", "--output"):
        assert f" {flag} " in screen


@pytest.mark.parametrize("line", ["--help", "check --help"])
def test_no_description_of_a_command_is_cut_off(cli, line):
    assert "..." not in cli(line).out.split("Commands:")[1]


def test_the_parameters_of_sketches_show_their_defaults():
    texts = {flag.name: flag.help for flag in beamsketch.commands["run"].params if hasattr(flag, "help")}
    for sketch in KINDS.values():
        for name, parameter in inspect.signature(sketch).parameters.items():
            if type(parameter.default) in (int, float):
                assert re.search(rf"\b{parameter.default}\b", texts[name]), (sketch.kind, name)


def test_a_shell_completes_a_flag():
    words = {
        "_BEAMSKETCH_COMPLETE": "bash_complete",
        "COMP_WORDS": "beamsketch run --quan",
        "COMP_CWORD": "2",
    }
    done = subprocess.run(
        [sys.executable, "-m", "beamsketch"], env=os.environ | words, capture_output=True, text=True
    )
    assert done.stdout.split() == ["plain,--quantiles"]
