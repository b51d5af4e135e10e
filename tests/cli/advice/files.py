"""Advice on input files, outputs, job files and the addresses of services."""

import gzip
import io
import json
from datetime import timedelta

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq

from tests.cli.advice.case import Case, column
from tests.cli.advice.flags import COUNT, DAYS, NUMBERS, ONE, STORE, two_files
from tests.connectors.files.test_parquet_footer import footer_changed


def made_by(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def edited(says, name, wrong, right, answer=(1,), flags="--count v"):
    """The advice is to change the input, and the same line is run again."""
    line = f"run {name} {flags}"
    return Case(says, line, [line], list(answer), {name: wrong}, mended_files={name: right})


def exported(says, content, name="out.csv", rows="v\n1\n"):
    """The advice is to make another file from the input."""
    mend = f"run {name.partition('/')[0]} --count v"
    return Case(says, "run in.bin --count v", [mend], [1], {"in.bin": content}, mended_files={name: rows})


def flagged(says, wrong, *right, answer=(1,), files=ONE, line=COUNT):
    return Case(says, f"{line} {wrong}", [f"{line} {each}" for each in right], list(answer), files)


def output(says, wrong, right, path, text="count", files=ONE, line=COUNT):
    return Case(says, f"{line} {wrong}", [f"{line} {right}"], text, files, output=path)


def job_file(says, wrong, *right):
    """The job is validated, which connects to nothing."""
    files = {f"{index}.yaml": text for index, text in enumerate((wrong, *right))}
    first, *mends = (f"validate {name}" for name in files)
    return Case(says, first, mends, "is valid", files)


def job(says, wrong, *right):
    usual = {"source": {"path": "in.csv"}, "metrics": [{"kind": "count", "column": "v"}]}
    return job_file(says, *(json.dumps(usual | keys) for keys in (wrong, *right)))


def kafka(path="kafka://localhost:1/t", **keys):
    return {"source": {"path": path, **keys}}


def metrics(kind, *parameters):
    return {"metrics": [{"kind": kind, "column": "v", **each} for each in parameters]}


TABLE = pa.table({"v": [1]})
PARQUET = made_by(lambda file: pq.write_table(TABLE, file))
WRONG_SIZE = footer_changed(b"\x16\x3c\x26", b"\x16\x30\x26")
WHOLE = footer_changed(b"PAR1", b"PAR1")
RECORD = {"type": "record", "name": "row", "fields": [{"name": "v", "type": "long"}]}
AVRO = made_by(lambda file: fastavro.writer(file, RECORD, [{"v": 1}]))
GZIP = gzip.compress(b"v\n1\n")
METRIC = "metrics: {kind: count, column: v}\n"
YAML = METRIC + "source:\n  path: in.csv\n"
SECRET = {"sasl.password": "KAFKA_PASSWORD"}
TIMED = {"time": {"column": "at"}}


def arrow_file(file):
    with pa.ipc.new_file(file, TABLE.schema) as writer:
        writer.write(TABLE)


ARROW = made_by(arrow_file)

CASES = [
    # Text files
    flagged(
        "add --delimiter tab",
        "--delimiter whitespace",
        "--delimiter tab",
        answer=[3],
        files={"in.csv": "v\tw\na\t1\nb\t2\nNew York\t3\n"},
    ),
    *(
        edited(says, "in.csv", f"v,w\n{wrong}", f"v,w\n{right}", [rows])
        for says, wrong, right, rows in [
            ("close it, or write it as", '"a,1\nb,2\n', '"a",1\nb,2\n', 2),
            ("close it, or write it as", '"a,1\nb,2\n', '"""a",1\nb,2\n', 2),
            ("close the cell, or write a quote inside it", '"a,1\n"b",2\n', '"a",1\n"b",2\n', 2),
            ("close the cell, or write a quote inside it", '"a\n"b" c",1\n', '"a\n""b"" c",1\n', 1),
        ]
    ),
    edited("Rename one of them", "in.csv", "v,v\n1,2\n", "v,w\n1,2\n"),
    edited("so save this row in that", "in.csv", b"\xef\xbb\xbfv\ncaf\xe9\n", "\ufeffv\ncafé\n"),
    Case("; add --weight-decimals {}", f"{COUNT} --weight v", ["--weight-decimals 2"], [1.25], column(1.25)),
    Case(
        "use --derive with round() to shorten it",
        f"{COUNT} --weight v",
        [f"{COUNT} --derive 'w=round(v, 3)' --weight w --weight-decimals 3"],
        [0.333],
        column(1 / 3),
    ),
    flagged(
        "--weight-decimals needs a column of weights", "--weight-decimals 2", "--weight-decimals 2 --weight v"
    ),
    edited(
        "If so, remove it",
        "in.csv",
        "v,n\npen,3\ncup,2\nTotal,5\n",
        "v,n\npen,3\ncup,2\n",
        [3, 2],
        "--top v --weight n",
    ),
    flagged("To go on past bad rows, give", "", "--rejects r.csv", files={"in.csv": "v,w\n1,2\n3\n"}),
    flagged("--format: there is no format", "--format cvs", "--format csv"),
    flagged("--encoding: there is no encoding", "--encoding cp1525", "--encoding cp1252"),
    flagged("--columns names {} twice", "--columns v,v", "--columns v,w", files={"in.csv": "1,2\n"}),
    flagged("is for CSV and TSV, not for --format", "--format json --delimiter ,", "--delimiter ,"),
    Case("Name a file, a folder or a glob", "run '' --count v", [COUNT], [1], ONE),
    # JSON
    *(
        edited(
            "remove it, or add its other half", "in.jsonl", r'{"v": "a\ud83d"}', right, flags="--distinct v"
        )
        for right in ['{"v": "a"}', r'{"v": "a\ud83d\ude00"}']
    ),
    flagged(
        "name a field inside an object with a dotted path",
        "--distinct v",
        "--distinct v.id",
        files={"in.jsonl": '{"v": {"id": 1}}\n'},
        line="run in.jsonl",
    ),
    edited("or a quote: get a whole copy", "in.json", '[{"v": 1}, {"v": 2}', '[{"v": 1}, {"v": 2}]', [2]),
    # Binary files
    edited("as Avro: {}. If it is damaged, cut off or still being written, get", "in.avro", AVRO[:30], AVRO),
    edited("as Parquet: {}. If it is damaged, cut off or still being", "in.parquet", PARQUET[:-9], PARQUET),
    edited("It is damaged: get a whole copy", "in.parquet", WRONG_SIZE, WHOLE, [40], "--count a"),
    edited("It is damaged, cut off or still being written: get a whole copy", "in.csv.gz", GZIP[:-9], GZIP),
    Case(
        "If it is cut off, get a whole copy",
        "check sorted in.arrow --column v",
        ["check sorted in.arrow --column v"],
        "",
        {"in.arrow": ARROW[:-9]},
        mended_files={"in.arrow": ARROW},
    ),
    exported("Unpack it, or save the sheet as CSV", b"PK\x03\x04" + bytes(30)),
    exported("Office file. Save the sheet as CSV", b"\xd0\xcf\x11\xe0" + bytes(30)),
    exported("Unpack it and name the folder", b"a" + bytes(256) + b"ustar\x00", "unpacked/a.csv"),
    exported("Export it as Parquet", ARROW, "out.parquet", PARQUET),
    exported("Decompress it first", gzip.compress(PARQUET), "out.parquet", PARQUET),
    flagged(
        "Name a column of single values",
        "--distinct v",
        "--distinct v.id",
        files={"in.parquet": {"v": [{"id": 1}]}},
        line="run in.parquet",
    ),
    Case(
        "store the column with one type in all the files",
        "run a.parquet b.parquet --distinct v",
        ["run a.parquet b.parquet --distinct v"],
        [1],
        two_files([timedelta(seconds=1)], ["1s"]),
        mended_files={"b.parquet": {"v": [timedelta(seconds=1)]}},
    ),
    Case(
        "Read all of the data with",
        "run in.jsonl --distinct v",
        ["--type v=text"],
        [1],
        {"in.jsonl": '{"v": 7}\n{"v": "7"}\n'},
    ),
    Case(
        "Export its current rows to a folder outside it",
        "run table --count v",
        ["run exported --count v"],
        [1],
        {"table/a.parquet": PARQUET, "table/b.parquet": PARQUET, "table/.hoodie/hoodie.properties": ""},
        mended_files={"exported/part-0.parquet": PARQUET, "exported/_SUCCESS": ""},
    ),
    # Outputs
    output("cannot tell which format", "-o r.out", "-o r.csv", "r.csv"),
    output(
        "sketches are saved as Parquet", "--save-sketches k.csv", "--save-sketches k.parquet", "k.parquet"
    ),
    *(
        flagged(
            "{}: it is a folder. Name a file in it",
            "-o r.csv",
            f"-o {path} -o -",
            files=ONE | {"r.csv/.x": ""},
        )
        for path in ["r.csv/a.jsonl", "r.csv/"]
    ),
    output("write to another path", "-o in.csv", "-o r.csv", "r.csv"),
    output("give each its own path", "-o r.csv --rejects r.csv", "-o r.csv --rejects bad.csv", "r.csv"),
    Case(
        "write to another folder",
        "run d/in.parquet --count v -o d/",
        ["run d/in.parquet --count v -o e/ -o -"],
        [3],
        {"d/in.parquet": NUMBERS["in.parquet"]},
    ),
    output("takes only ?table=NAME", "-o sqlite:///r.db?t=a", "-o sqlite:///r.db?table=mine", "r.db", "mine"),
    Case(
        "Name another with ?table=NAME",
        f"{COUNT} --by v -o sqlite:///r.db",
        [f"{COUNT} --by v -o sqlite:///r.db?table=by_value"],
        "by_value",
        ONE,
        [f"{COUNT} -o sqlite:///r.db"],
        output="r.db",
    ),
    Case(
        "a report is a web page",
        "report r.jsonl -o r.csv",
        ["report r.jsonl -o r.html"],
        "<html",
        ONE,
        [f"{COUNT} -o r.jsonl"],
        output="r.html",
    ),
    # Stored sketches
    Case(
        "Leave one out",
        "rollup k.parquet l.parquet",
        ["rollup l.parquet"],
        [2],
        DAYS,
        [f"{STORE} k.parquet", "rollup k.parquet --save-sketches l.parquet"],
    ),
    Case(
        "not what --save-sketches writes",
        "rollup r.parquet",
        ["rollup k.parquet"],
        [2],
        DAYS,
        [f"{STORE} k.parquet -o r.parquet"],
    ),
    Case(
        "Make the sketches again, all with",
        "rollup a.sketches b.sketches",
        [
            "run a.parquet --distinct v --type v=text --save-sketches a.sketches",
            "run b.parquet --distinct v --type v=text --save-sketches b.sketches",
            "rollup a.sketches b.sketches",
        ],
        [1],
        two_files([7], ["7"]),
        [f"run {name}.parquet --distinct v --save-sketches {name}.sketches" for name in "ab"],
    ),
    # Flags
    Case("give a metric, such as", "run in.csv", ["run in.csv --distinct v"], [1], ONE),
    flagged(
        "Use a name such as Europe/Paris",
        "--timezone Qqq",
        "--timezone Europe/Paris",
        "--timezone +05:30",
        files=column("2024-01-02"),
        line=f"{COUNT} --time v --window 1d",
    ),
    flagged("--k would have no effect", "--k 1 --share 0.5", "--share 0.5", line="run in.csv --top v"),
    Case(
        "nothing may follow --",
        "check sorted in.csv --column v -- --streaming",
        ["check sorted in.csv --column v"],
        "",
        ONE,
    ),
    Case("own flags go before the --", f"{COUNT} -- --by v", [f"{COUNT} --by v"], [1], ONE),
    # Job files
    job_file("Replace each tab with spaces", YAML.replace("  ", "\t"), YAML),
    job_file("Type a plain space for it", YAML + "\xa0\xa0format:\xa0csv\n", YAML + "  format: csv\n"),
    *(
        job_file(says, YAML.replace("in.csv", wrong), YAML.replace("in.csv", right))
        for says, wrong, right in [
            ("Put the value in single quotes", r'"data\in.csv"', r"'data\in.csv'"),
            ("Put a value that starts with", "*.csv", "'*.csv'"),
            ("Line it up with the keys beside it", "a: b.csv", "'a: b.csv'"),
            ("Line it up with the keys beside it", "a\n    format: csv", "a\n  format: csv"),
        ]
    ),
    job(
        "precision or error, not both",
        *(
            metrics("distinct", each)
            for each in [{"precision": 12, "error": 0.1}, {"precision": 12}, {"error": 0.1}]
        ),
    ),
    job(
        "k or share, not both",
        *(metrics("top", each) for each in [{"k": 1, "share": 0.5}, {"k": 1}, {"share": 0.5}]),
    ),
    job(
        "give one its own `name`", metrics("top", {"k": 1}, {"k": 2}), metrics("top", {"k": 1}, {"name": "b"})
    ),
    job(
        "a window size or a session gap",
        TIMED | {"window": {"size": "1h", "session_gap": "1m"}},
        TIMED | {"window": {"size": "1h"}},
        TIMED | {"window": {"session_gap": "1m"}},
    ),
    # Services
    job("A Kafka URL takes no user", kafka("kafka://ann:word@localhost:1/t"), kafka(secrets=SECRET)),
    job(
        "and name that variable in secrets", kafka(settings={"sasl.password": "word"}), kafka(secrets=SECRET)
    ),
    job(
        "write files, and give them to `beamsketch report`",
        kafka() | {"sinks": [{"path": "r.html"}]},
        kafka() | {"sinks": [{"path": "r.jsonl"}]},
    ),
]
