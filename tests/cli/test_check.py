import io
import json
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from tests.running import write_jsonl
from tests.sampling.truth import coauthors


def answer(cli, line, status):
    outcome = cli(f"check {line} --json")
    assert outcome.status == status, outcome
    return json.loads(outcome.out)


def save(name, table):
    match name.rpartition(".")[2]:
        case "npy":
            np.save(name, np.rec.fromarrays([c.to_numpy() for c in table.columns], names=table.column_names))
        case "arrow" | "lz4" as kind:
            options = pa.ipc.IpcWriteOptions(compression="lz4" if kind == "lz4" else None)
            with pa.ipc.new_file(name, table.schema, options=options) as writer:
                writer.write_table(table, max_chunksize=3000)
        case "parquet":
            pq.write_table(table, name)
        case "csv":
            pyarrow.csv.write_csv(table, name)
        case "jsonl":
            write_jsonl(name, table.to_pylist())


FORMATS = {"npy": False, "arrow": False, "lz4": True, "parquet": True, "csv": True, "jsonl": True}


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_gives_one_answer_and_says_how_it_was_read(cli, format):
    rising = np.arange(10_000)
    save(
        name := f"t.{format}",
        pa.table({"x": rising % 3 * 10.5, "up": rising, "swapped": np.roll(rising, 5000)}),
    )
    passed = answer(cli, f"sorted {name} --column up", 0)
    assert (passed["verdict"], passed["witness"], passed["full_read"]) == ("pass", None, FORMATS[format])
    assert 300 < passed["probes"] < 300 * 15
    assert ("forced a full read" in cli(f"check sorted {name} --column up").out) == FORMATS[format]
    witness = answer(cli, f"sorted {name} --column swapped", 3)["witness"]
    assert witness["values"] == np.roll(rising, 5000)[witness["rows"]].tolist()
    assert witness["values"][0] > witness["values"][1]
    tolerant = answer(cli, f"sorted {name} --column swapped --tolerance 0.01", 3)
    assert tolerant["estimates"] == {
        "out_of_place": {"value": 0.5, "lower": 0.5, "upper": 0.5, "exact": True}
    }

    answer(cli, f"clusterable {name} --column up --column x --k 1 --radius 5001", 0)
    witness = answer(cli, f"clusterable {name} --column x --k 2 --radius 5", 3)["witness"]
    assert sorted(witness["values"]) == [[0], [10.5], [21]]
    answer(cli, f"bipartite {name} --column up --column swapped", 0)
    cli(f"check sorted {name} --column swaped").assert_refused(2, "Did you mean 'swapped'")


def test_a_mapped_check_imports_nothing_heavy(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(10**5))
    script = (
        "import sys; from beamsketch.cli import main; status = main(sys.argv[1:]);"
        "sys.exit(status or len({'apache_beam', 'numba', 'pyarrow', 'pydantic'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", script, "check", "sorted", tmp_path / "a.npy"], check=True)


@pytest.mark.parametrize(
    ("cells", "flags", "status", "kind"),
    [
        (["9", "10", "10.5", "1e3", ""], "", 0, "numbers"),
        (["9007199254740993", "9007199254740992"], "", 3, "numbers"),
        (["9", "10", "NA"], "--null NA", 0, "numbers"),
        (["0.5", "1.234", "2"], "", 0, "numbers"),
        (["12/31/2023", "1/2/2024"], "", 0, "times"),
        (["2024-01-01T12:00+05:00", "2024-01-01T08:00Z"], "", 0, "times"),
        (["02/01/2024", "01/02/2024"], "--time-format day_first", 0, "times"),
        (["Zoe", "ann", "é"], "", 0, "text"),
        (["10", "9"], "--type v=text", 0, None),
    ],
)
def test_cells_of_text_compare_as_what_they_are(cli, cells, flags, status, kind):
    Path("t.csv").write_text("v,w\n" + "".join(f"{cell},x\n" for cell in cells))
    outcome = cli(f"check sorted t.csv --column v {flags}")
    assert outcome.status == status, outcome
    assert f"compared as {kind}" in outcome.out if kind else "compared" not in outcome.out


@pytest.mark.parametrize(
    ("cells", "phrase"),
    [(["9", "10", "NA"], "--null 'NA'"), (["999", "1.000"], "could mean"), (["1/2/2024"], "--time-format")],
)
def test_cells_that_could_be_misread_stop_the_check(cli, cells, phrase):
    Path("t.csv").write_text("v,w\n" + "".join(f"{cell},x\n" for cell in cells))
    cli("check sorted t.csv --column v").assert_refused(1, f"t.csv, line {len(cells) + 1}", phrase, "v=text")


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("1 2\n2 3\n3 1\n", ""),
        ("# a triangle\r\n1\t2\r\n2\t3\r\n3\t1\r\n", ""),
        ("source,target,weight\n1,2,9\n2,3,9\n3,1,9\n", ""),
        ("from,to\n1,2\n2,3\n3,1\n", ""),
        ("from,to\n1,2\n2,3\n3,1\n", "--column from --column to"),
        ("1,2,9\n2,3,9\n3,1,9\n", "--columns a,b,weight"),
        (
            '{"source":"1","target":2}\n{"source":2,"target":3}\n{"source":3,"target":1}\n',
            "--type source=text",
        ),
    ],
)
def test_edge_lists_from_a_pipe(cli, monkeypatch, text, flags):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert "3 vertices and 3 edges" in cli(f"check convert - -o g {flags}").err
    assert sorted(answer(cli, "bipartite g", 3)["witness"]["cycle"]) == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("text", "stray", "mend", "size"),
    [
        ("1,NA\n2,NA\n1,2\n2,3\n", "'NA'", "--null NA", "3 vertices and 2 edges"),
        ("1,NA\n2,NA\n1,2\n2,3\n", "'NA'", "--type target=text", "4 vertices and 4 edges"),
        ("1,2.0E+00\n2,3.0E+00\n", "'2.0E+00'", "--type target=int", "3 vertices and 2 edges"),
        ("1,2.0\n2,3.0\n3,1.0\n", "'2.0'", "--type target=int", "3 vertices and 3 edges"),
    ],
)
def test_a_stray_name_among_numbered_vertices(cli, text, stray, mend, size):
    Path("e.csv").write_text(text)
    cli("check bipartite e.csv").assert_refused(1, f"{stray} among numbered vertices")
    assert size in cli(f"check bipartite e.csv {mend}").out


def test_the_size_of_an_independent_set_whole_and_from_samples(cli):
    # Every maximal independent set of separate triangles has one vertex of each.
    one = np.arange(30_000)
    np.save("triangles.npy", np.column_stack([one, one // 3 * 3 + (one + 1) % 3]))
    whole = answer(cli, "independent-set triangles.npy --error 0.001", 0)["estimates"]["independent_set"]
    assert whole == {"value": 10_000, "lower": 10_000, "upper": 10_000, "exact": True}
    sampled = answer(cli, "independent-set triangles.npy --error 0.05", 0)
    size = sampled["estimates"]["independent_set"]
    assert 7000 < size["lower"] < 10_000 < size["upper"] < 13_000
    assert sampled["probes"] < 6000
    assert answer(cli, "independent-set triangles.npy --error 0.05 --seed 1", 0) != sampled


def test_two_large_components_are_decided_unless_constant_memory_is_asked_for(cli):
    one = np.arange(4000)
    np.save("rings.npy", np.column_stack([one, one // 2000 * 2000 + (one + 1) % 2000]))
    question = "connected rings.npy --from 0 --to 2000 --steps 100000"
    searched = answer(cli, question, 3)
    assert searched["witness"] == {"component": list(range(2000))}
    assert searched["probes"] <= 8000
    assert answer(cli, f"{question} --constant-memory", 1)["verdict"] == "undecided"


def test_the_coauthors_converted_once(cli, shared_data):
    edges, reference = shared_data / "CA-GrQc.txt", coauthors(shared_data)
    assert "5,242 vertices and 14,484 edges" in cli(f"check convert {edges} -o g").err
    for line, status in (
        ("bipartite", 3),
        ("vertex-cover", 0),
        ("independent-set", 0),
        ("connected --from 3466 --to 21012", 0),
    ):
        mapped = answer(cli, f"{line} g", status)
        assert answer(cli, f"{line} {edges}", status) == {**mapped, "full_read": True} != mapped
    small = min(nx.connected_components(reference), key=lambda part: abs(len(part) - 5))
    witness = answer(cli, f"connected g --from 3466 --to {min(small)}", 3)["witness"]
    assert set(map(int, witness["component"])) == small
    assert answer(cli, "connected g --from 3466 --to 21012 --steps 1 --error 1", 1)["verdict"] == "undecided"
    assert (
        "a walk"
        in answer(cli, "connected g --from 3466 --to 21012 --constant-memory --error 1", 0)["meaning"]
    )


@pytest.mark.parametrize(
    ("line", "status", "phrase"),
    [
        ("sorted a.npy --error 0", 2, "--error must be"),
        ("sorted a.npy --error nan", 2, "--error must be"),
        ("sorted absent.npy --confidence 1", 2, "--confidence must be"),
        ("sorted absent.npy", 2, "no file absent.npy"),
        ("sorted a.npy --tolerance 0.01 --error 0.02", 2, "more than twice the tolerance"),
        ("sorted a.npy", 2, "needs --column"),
        ("sorted a.npy --column 0 --null NA", 2, "do not apply"),
        ("sorted e.csv", 2, "needs --column"),
        ("sorted e.csv --column a --type z=int", 2, "no such column"),
        ("sorted cut.npy", 1, "cut.npy cannot be mapped"),
        ("sorted objects.npy", 1, "no Python objects"),
        ("sorted cut.arrow", 1, "cannot be read as Arrow"),
        ("sorted mixed.jsonl --column a", 1, "mixed.jsonl: the column holds values that have no order"),
        ("clusterable e.csv --column a --k 1 --radius 1", 1, "e.csv, line 2"),
        ("clusterable a.npy --k 0 --radius 1", 2, "--k must be"),
        ("bipartite e.csv", 2, "may be a header or an edge"),
        ("bipartite e.csv --column a", 2, "two ends"),
        ("bipartite mixed.jsonl", 2, "--column A --column B"),
        ("connected a.npy --from 1 --to 99", 2, "no vertex '99'"),
        ("convert a.npy -o a.npy", 2, "also the input"),
        ("convert cut.npy -o e.csv", 1, "cut.npy"),
    ],
)
def test_refusals(cli, line, status, phrase):
    np.save("a.npy", np.arange(8).reshape(4, 2))
    np.save("objects.npy", np.array([None]))
    Path("cut.npy").write_bytes(Path("a.npy").read_bytes()[:-1])
    Path("cut.arrow").write_bytes(b"ARROW1\0\0 and no more")
    Path("e.csv").write_text("a,b\nx,y\ny,z\n")
    write_jsonl("mixed.jsonl", [{"a": 1, "b": 2}, {"a": "x", "b": 3}])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    cli(f"check {line}").assert_refused(status, phrase)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_damaged_offsets_in_a_mapped_arrow_file(cli):
    save("t.arrow", pa.table({"a": ["abc", "abd", "abe"], "b": ["x", "y", "z"]}))
    offsets = [np.array(numbers, np.int32).tobytes() for numbers in ([0, 3, 6, 9], [0, 2**30, 6, 9])]
    Path("t.arrow").write_bytes(Path("t.arrow").read_bytes().replace(*offsets))
    cli("check sorted t.arrow --column a").assert_refused(1, "damaged")
    cli("check bipartite t.arrow").assert_refused(1, "damaged")


def test_a_witness_stays_text_and_valid_json(cli):
    write_jsonl("t.jsonl", [{"a": "z\x1b[2J\u202e"}, {"a": "a"}])
    for flags in ("", "--json"):
        shown = cli(f"check sorted t.jsonl --column a {flags}").out
        assert "[2J" in shown
        assert shown.replace("\n", "").isprintable()
    np.save("a.npy", [np.nan, np.inf])
    assert answer(cli, "sorted a.npy", 3)["witness"] == {"rows": [0, 1], "values": [None, "inf"]}
