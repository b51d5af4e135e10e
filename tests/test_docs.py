"""The manual's examples run, and print what they say they print."""

import re
import shutil
from pathlib import Path

import pytest
import yaml

from beamsketch.pipelines.job.file import validate
from beamsketch.pipelines.job.model import Job

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
ON_SERVERS = ("streaming", "kafka", "messages", "flink", "dataflow")
NO_EXAMPLES = ("architecture", "performance", "sketch-format", "stream-state")
RUNNABLE = [page for page in PAGES if page.stem not in (*ON_SERVERS, *NO_EXAMPLES)]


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


@pytest.mark.parametrize(
    "code", [block for block in blocks("sh", RUNNABLE) if "beamsketch " in block.values[0]]
)
def test_commands(code, cli):
    shutil.copytree(ROOT / "configs", "configs")
    for line in code.replace("\\\n", "").splitlines():
        command, _, status = line.removeprefix("beamsketch ").partition("# exits with ")
        outcome = cli(command)
        assert outcome.status == int(status or 0), outcome.err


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
