import pickle
from dataclasses import dataclass, field

import pytest

from beamsketch._rows.rows import Reject
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files import lines
from beamsketch.connectors.files.json import documents
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.plan import plan
from beamsketch.connectors.files.read import read


@dataclass
class Loaded:
    splits: list
    rows: list = field(default_factory=list)
    """A tuple for each row: its values, then its time and its weight if the job has them."""
    rejects: list = field(default_factory=list)

    @property
    def places(self):
        return [reject.place for reject in self.rejects]


@pytest.fixture
def write(tmp_path):
    def write(content, name="input"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def load(tmp_path_factory):
    """Plans and reads paths as a job does. Keywords go to FileOptions or to RowSpec."""
    scratch = str(tmp_path_factory.mktemp("scratch"))

    def load(paths, *values, split_bytes=None, **settings):
        flags = {key: settings.pop(key, None) for key in ("format", "encoding", "delimiter", "columns")}
        options = FileOptions(tuple(map(str, paths if isinstance(paths, list) else [paths])), **flags)
        spec = RowSpec(values, **settings)
        loaded = Loaded(plan(options, spec, workers=1, scratch=scratch, split_bytes=split_bytes))
        for split in pickle.loads(pickle.dumps(loaded.splits)):
            steps = []
            for item in read(split, spec, steps.append):
                if isinstance(item, Reject):
                    loaded.rejects.append(item)
                    continue
                columns = [c if isinstance(c, list) else c.to_pylist() for c in item.columns.values()]
                columns += [extra.tolist() for extra in (item.times, item.weights) if extra is not None]
                assert {len(column) for column in columns} == {item.size}
                loaded.rows += zip(*columns, strict=True)
            assert sum(steps) == split.size
        return loaded

    return load


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Makes records, line ends and characters straddle the blocks that text is read in."""
    real = lines.text_chunks
    monkeypatch.setattr(lines, "BLOCK_BYTES", 1)
    monkeypatch.setattr(lines, "text_chunks", lambda *place: real(*place[:4], 61))
    monkeypatch.setattr(documents, "text_chunks", lines.text_chunks)
