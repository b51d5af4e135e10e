"""A command line that gets advice, and the lines that follow it."""

import importlib
import re
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq


@dataclass
class Case:
    """`says` is part of the message, as the source has it, with {} for what is filled in.

    A mend that starts with a flag is added to the line, and must be in the message word for word. Any other
    is a whole line. Each gives the `answer`, as the estimates of the results or a text in the output.
    Advice that is an action is followed by writing the `mended_files`. With `output`, the answer is in
    that file.
    """

    says: str
    line: str
    mends: list[str]
    answer: list[float] | str
    files: dict = field(default_factory=dict)
    before: list[str] = field(default_factory=list)
    mended_files: dict = field(default_factory=dict)
    output: str | None = None


def column(*cells, name="v"):
    return {"in.csv": "".join(f"{cell}\n" for cell in (name, *cells))}


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            pq.write_table(pa.table(content), name)
        else:
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


def pattern(says):
    return ".+".join(map(re.escape, says.split("{}")))


def declared(name):
    """What each module of this folder that holds no tests calls `name`, such as its CASES."""
    stems = sorted(path.stem for path in Path(__file__).parent.glob("*.py"))
    modules = [importlib.import_module(f"tests.cli.advice.{s}") for s in stems if not s.startswith("test_")]
    return [getattr(module, name) for module in modules if hasattr(module, name)]


def all_cases():
    return [case for cases in declared("CASES") for case in cases]
