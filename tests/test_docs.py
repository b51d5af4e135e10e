"""The manual's examples run, and print what they say they print.

In a `python` block, the comments that start a line are its output. An `output` block that follows an `sh`
block is what those commands print. To write the real output into the `output` blocks:

    UPDATE_DOCS=1 pytest tests/test_docs.py -k test_commands
"""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from beamsketch.pipelines.job.file import validate
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.launch import runner_options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
ON_SERVERS = ("streaming", "kafka", "messages", "flink", "dataflow")
NO_EXAMPLES = ("architecture", "performance", "stream-state")
RUNNABLE = [page for page in PAGES if page.stem not in (*ON_SERVERS, *NO_EXAMPLES)]
COMMANDS = re.compile(
    r"```sh\n(?P<commands>(?:(?!```).*\n)*?beamsketch .*\n(?:(?!```).*\n)*)```"
    r"(?:\n\n```output\n(?P<output>(?:(?!```).*\n)*)```)?"
)


def blocks(language, pages):
    return [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in pages
        for number, code in enumerate(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))
    ]


@pytest.mark.parametrize("code", blocks("python", RUNNABLE))
def test_python_examples(code, capsys, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "example"})
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(re.findall(r"^# (.*)", code, re.MULTILINE))


def printed_by(commands, cli):
    """Runs the lines of an `sh` block, and gives what a terminal would show of them."""
    printed = ""
    for line in commands.replace("\\\n", "").splitlines():
        if line.startswith(("mkdir ", "cp ")):
            subprocess.run(shlex.split(line), check=True)
            continue
        command, _, status = line.removeprefix("beamsketch ").partition("# exits with ")
        outcome = cli(command)
        assert outcome.status == int(status or 0), outcome.err
        printed += outcome.out + re.sub(r"(?m)^Compiling the kernels .*\n", "", outcome.err)
    return printed


def without_durations(printed):
    return re.sub(r" in [\d.]+ s\b", "", printed)


@pytest.fixture
def streams_in_process(monkeypatch):
    """Runs a followed folder with no Prism. This runner closes windows only when the source ends, so the
    command refuses it, but with --stop-after-idle it gives the same rows."""
    monkeypatch.setattr(runner_options, "runner_for", lambda given, source: "FnApiRunner")


@pytest.mark.parametrize(
    "page", [page for page in RUNNABLE if COMMANDS.search(page.read_text())], ids=lambda page: page.stem
)
def test_commands(page, cli, streams_in_process):
    """A page's commands run in order and in one folder, so each may read what an earlier one wrote."""
    shutil.copytree(ROOT / "configs", "configs")
    for block in COMMANDS.finditer(page.read_text()):
        printed = printed_by(block["commands"], cli)
        if block["output"] is None:
            continue
        is_current = without_durations(printed) == without_durations(block["output"])
        if os.environ.get("UPDATE_DOCS") and not is_current:
            fresh = f"```sh\n{block['commands']}```\n\n```output\n{printed}```"
            page.write_text(page.read_text().replace(block[0], fresh))
        else:
            assert without_durations(printed) == without_durations(block["output"]), block["commands"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_shown_output_goes_unchecked(page):
    text = page.read_text()
    checked = [block for block in COMMANDS.finditer(text) if block["output"] and page in RUNNABLE]
    assert text.count("```output\n") == len(checked)


@pytest.mark.parametrize("code", blocks("yaml", PAGES))
def test_job_files(code):
    summary, _ = validate(Job, yaml.safe_load(code)).resolve()
    assert summary.metrics


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", page.read_text())
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    assert page.name == "README.md" or f"docs/{page.name}" in (ROOT / "README.md").read_text()
