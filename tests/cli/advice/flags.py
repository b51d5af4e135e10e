"""Advice on the flags for rows, times, jobs, stored sketches and checks."""

from datetime import UTC, datetime

from tests.cli.advice.case import Case, column


def two_files(one, other):
    return {"a.parquet": {"v": one}, "b.parquet": {"v": other}}


def times(says, cell, flags, mend, start):
    line = f"{BY_DAY} {flags}"
    return Case(says, line, [mend if mend in says else f"{BY_DAY} {mend}"], start, column(cell))


NOON = datetime(2024, 1, 1, 12)
COUNT = "run in.csv --count v"
BY_DAY = f"{COUNT} --time v --window 1d"
BOTH = "run a.parquet b.parquet --distinct v"
FOLLOW = "run 'in*.csv' --follow --stop-after-idle 1s --count v"
SALES = {"in.csv": "v,n\npen,10\ncup,4\npen,-9\n"}
DAYS = {"in.csv": "day,time,v\n2024-03-01,10:05,a\n2024-03-01,11:05,b\n"}
STORE = "run in.csv --time day,time --count v --save-sketches"
ONE = column(1)
EDGES = {"in.csv": "a,b,c\n1,2,0\n2,3,0\n"}
ENDS = "check bipartite in.csv --column a --column b"
NUMBERS = {"in.parquet": {"v": [1, 2, 3], "w": [1, 2, 3]}}

CASES = [
    # Bad rows
    Case(
        "--rejects PATH",
        f"{COUNT} --weight v",
        [f"{COUNT} --weight v --rejects r.csv"],
        [3],
        column(1, 2, "x"),
    ),
    Case(
        "--rejects PATH would keep them",
        f"{COUNT} --weight v --max-rejects 1",
        [f"{COUNT} --weight v --max-rejects 1 --rejects r.csv"],
        [3],
        column(1, 2, "x"),
    ),
    Case(
        "and --max-rejects allows",
        f"{COUNT} --weight v --max-rejects 0",
        [f"{COUNT} --weight v --max-rejects 1"],
        [3],
        column(1, 2, "x"),
    ),
    Case(
        "write --max-rejects 100",
        f"{COUNT} --max-rejects x",
        ["--max-rejects 100", "--max-rejects 0.5%"],
        [1],
        ONE,
    ),
    Case(
        "net total, use --by {} --count {}",
        "run in.csv --distinct v --weight n",
        ["run in.csv --by v --count v --weight n"],
        [4, 1],
        SALES,
    ),
    Case("add --deletions", "run in.csv --top v --weight n", ["--deletions"], [4, 1], SALES),
    Case(
        "add --deletions",
        "run in.csv --components a,b --weight n",
        ["--deletions"],
        "components",
        {"in.csv": "a,b,n\n1,2,1\n2,3,1\n2,3,-1\n"},
    ),
    # Casts and types
    Case("keeps fractions", "run in.csv --distinct v --type v=int", ["--type v=float"], [2], column(1, 1.5)),
    Case("missing value, add --null {}", f"{COUNT} --type v=int", [r"--null '\N'"], [1], column(1, r"\N")),
    Case(
        "--decimal-mark point or --decimal-mark comma",
        f"{COUNT} --weight v",
        ["--decimal-mark comma"],
        [1200],
        column("1.200"),
    ),
    Case(
        "such as --type user=int",
        "run in.csv --count user --type user",
        ["run in.csv --count user --type user=int"],
        [1],
        column(1, name="user"),
    ),
    Case(
        "--type {}=text or --type {}=int", BOTH, ["--type v=text", "--type v=int"], [1], two_files([7], ["7"])
    ),
    Case(
        "and --timezone if the times",
        BOTH,
        ["--type v=time"],
        [1],
        two_files([NOON], [NOON.replace(tzinfo=UTC)]),
    ),
    Case("{} --type {}=text", BOTH, ["--type v=text"], [1], two_files([b"a"], ["a"])),
    Case("{} --type {}={}", BOTH, ["--type v=bool"], [1], two_files([True], ["True"])),
    Case(
        "to compare them as numbers",
        "run in.csv --distinct 'my id'",
        ["--type 'my id'=int"],
        [1],
        column("1", "1.0", name="my id"),
    ),
    Case("if they do differ", "run in.csv --distinct v", ["--type v=text"], [2], column("1.1", "1.10")),
    Case(
        "or give --null {}",
        "run in.csv --top v --weight n",
        ["--null 'Grand Total'"],
        [3, 2],
        {"in.csv": "v,n\npen,3\ncup,2\nGrand Total,5\n"},
    ),
    # Times
    Case("as in --time {}", f"{COUNT} --time day --window 1h", ["--time day,time"], [1, 1], DAYS),
    Case("Otherwise use --window 1d", f"{COUNT} --time day --window 1h", ["--window 1d"], [2], DAYS),
    Case(
        "before it, as in --time date,time",
        f"{COUNT} --time time --window 1h",
        [f"{COUNT} --time day,time --window 1h"],
        [1, 1],
        DAYS,
    ),
    Case(
        "or in two as in --time date,time",
        "run --config job.yaml",
        ["run --config job.yaml --time day,time"],
        [2],
        DAYS
        | {
            "job.yaml": "source: {path: in.csv}\ntime: {column: [a, b, c]}\nmetrics: {kind: count, column: v}"
        },
    ),
    Case("name it with --time", f"{COUNT} --window 1d", [BY_DAY], [1], column("2024-01-02")),
    Case(
        "such as --window 1h --every 10m",
        f"{COUNT} --time v --every 10m",
        ["--window 1h --every 10m"],
        [1] * 6,
        column("2024-01-02 10:05"),
    ),
    times(
        "describe it with --time-format",
        "02/01/24 10:05",
        "",
        "--time-format '%d/%m/%y %H:%M'",
        "2024-01-02T",
    ),
    times(
        "add --time-format day_first or month_first",
        "02/01/2024",
        "",
        "--time-format day_first",
        "2024-01-02T",
    ),
    times(
        "in a --time-format and add --timezone",
        "2024-01-02 01:00 IST",
        "",
        "--time-format '%F %R IST' --timezone Asia/Kolkata",
        "2024-01-01T18:30",
    ),
    times("add --time-format epoch_s, epoch_ms", "86400", "", "--time-format epoch_s", "1970-01-02T"),
    times(
        "digits of a date; add --time-format {} or", "2024010210", "", "--time-format %Y%m%d%H", "2024-01-02T"
    ),
    times(
        "Use %z, or spell the name out",
        "2024-01-02 +0000",
        "--time-format '%F %Z'",
        "--time-format '%F %z'",
        "2024-01-02T",
    ),
    times(
        "Use %H for 0 to 23", "2024-01-02 13", "--time-format '%F %I'", "--time-format '%F %H'", "2024-01-02T"
    ),
    times(
        "has no year: add %Y", "02.01.2024", "--time-format %d.%m", "--time-format %d.%m.%Y", "2024-01-02T"
    ),
    times(
        "is neither a pattern such as",
        "02/01/2024 10:05",
        "--time-format dd/mm",
        "--time-format '%d/%m/%Y %H:%M'",
        "2024-01-02T",
    ),
    times("is not a pattern for strptime", "2024", "--time-format %Y%Q", "--time-format %Y", "2024-01-01T"),
    times("does not fit --time-format", "2024-01-02", "--time-format %Y", "--time-format %F", "2024-01-02T"),
    # Reading files
    Case(
        "--encoding cp1252", "run in.csv --top v", ["--encoding cp1252"], "café", {"in.csv": b"v\ncaf\xe9\n"}
    ),
    Case(
        "--encoding cp1252",
        "run in.csv --count café",
        ["--encoding cp1252"],
        [1],
        {"in.csv": b"caf\xe9,n\n1,2\n"},
    ),
    Case("with --columns", COUNT, [f"{COUNT} --columns v,w"], [2], {"in.csv": "1,2\n3,4\n"}),
    Case(
        "Leave out --format",
        "run in.parquet --count v --format csv",
        ["run in.parquet --count v"],
        [3],
        NUMBERS,
    ),
    Case(
        "give its --encoding",
        COUNT,
        [f"{COUNT} --encoding utf-32-le"],
        [1],
        {"in.csv": "v\n1\n".encode("utf-32-le")},
    ),
    Case(
        "or give the --delimiter",
        f"{COUNT} --columns v,w",
        [f"{COUNT} --columns v,w --delimiter :"],
        [2],
        {"in.csv": "1:2\n3:4\n"},
    ),
    Case(
        "or one of comma, semicolon",
        f"{COUNT} --delimiter ';;'",
        [f"{COUNT} --delimiter semicolon"],
        [1],
        {"in.csv": "v;w\n1;2\n"},
    ),
    Case(
        "such as --columns source,target",
        "run in.csv --count source --columns source,",
        ["--columns source,target"],
        [1],
        {"in.csv": "1,2\n"},
    ),
    Case(
        "--output-format {} disagrees",
        f"{COUNT} -o r.csv --output-format tsv",
        [f"{COUNT} -o r.jsonl -o -"],
        [1],
        ONE,
    ),
    # Jobs
    Case(
        "a job file with --config",
        "run --count v",
        ["run --count v --config job.yaml"],
        [1],
        ONE | {"job.yaml": "source: {path: in.csv}"},
    ),
    Case(
        "--export-datasketches needs a distinct",
        f"{COUNT} --export-datasketches h.parquet",
        [f"{COUNT} --export-datasketches h.parquet --distinct v -o -"],
        [1, 1],
        ONE,
    ),
    Case(
        "--export-datasketches: {}",
        "run in.csv --distinct v --seed 1 --export-datasketches h.parquet",
        ["run in.csv --distinct v --export-datasketches h.parquet -o -"],
        [1],
        ONE,
    ),
    Case("--verify reads the input twice", f"{FOLLOW} --verify", [f"{COUNT} --verify"], [1], ONE),
    Case(
        "--max-rejects judges the whole input",
        f"{FOLLOW} --max-rejects 1",
        [f"{COUNT} --max-rejects 1"],
        [1],
        ONE,
    ),
    *(
        Case(
            says,
            f"validate wrong.yaml {flags}",
            ["validate right.yaml"],
            "is valid",
            {
                f"{name}.yaml": f"source: {{path: '{url}', {keys}}}\nmetrics: {{kind: count, column: v}}"
                for name, keys in (("wrong", key), ("right", ""))
            },
        )
        for says, url, key, flags in [
            ("--encoding is for files", "kafka://localhost:1/t", "encoding: cp1252", ""),
            ("--stop-after-idle is for Kafka", "pubsub://projects/p/topics/t", "stop_after_idle: 1s", ""),
            ("--input looks at files", "kafka://localhost:1/t", "", "--input"),
        ]
    ),
    # Stored sketches
    Case(
        "Choose a window and --timezone",
        "rollup k.parquet --window 1d",
        ["rollup k.parquet --window 1d --timezone Asia/Tokyo"],
        [2],
        DAYS,
        [f"{STORE} k.parquet --window 1d --timezone Asia/Tokyo"],
    ),
    Case(
        "under the --window and --every",
        "rollup k.parquet",
        ["rollup k.parquet --window 2h --every 1h"],
        [1, 2, 1],
        DAYS,
        [f"{STORE} k.parquet --window 2h --every 1h"],
    ),
    Case(
        "with --metric NAME or",
        "rollup k.parquet l.parquet",
        ["rollup k.parquet l.parquet --metric count", "rollup k.parquet l.parquet --metric count:v"],
        [3],
        DAYS | {"b.csv": "v\na\n"},
        [f"{STORE} k.parquet --distinct v", "run b.csv --count v --save-sketches l.parquet"],
    ),
    *(
        Case(
            says,
            line,
            [f"overlap s.parquet {mend}" for mend in mends],
            "jaccard",
            DAYS,
            [f"{STORE} k.parquet --window 1h", f"{STORE} s.parquet --window 1h --by v --set day"],
        )
        for says, line, mends in [
            ("store one with --{} COLUMN --save-sketches", "overlap k.parquet --window 1h", ["--window 1h"]),
            ("windows with --window, or", "overlap s.parquet", ["--window 1h", "--between v"]),
            ("both --between and --by", "overlap s.parquet --between v --by v", ["--between v"]),
        ]
    ),
    # Checks by sampling
    Case(
        "takes one --column",
        "check sorted in.parquet --column v --column w",
        ["check sorted in.parquet --column v"],
        "",
        NUMBERS,
    ),
    Case(
        "needs --column to say",
        "check sorted in.parquet",
        ["check sorted in.parquet --column v"],
        "",
        NUMBERS,
    ),
    Case(
        "write COLUMN=text",
        "check sorted in.csv --column v --type v=word",
        ["check sorted in.csv --column v --type v=text"],
        "",
        ONE,
    ),
    Case(
        "this check reads no such column",
        "check sorted in.csv --column v --type w=int",
        ["check sorted in.csv --column v --type v=int"],
        "",
        ONE,
    ),
    Case(
        "as text, add --type {}=text",
        "check sorted in.csv --column v",
        ["--type v=text"],
        "",
        column(1, 2, "x"),
    ),
    Case(
        "For an edge, add --columns source,target",
        "check bipartite in.csv",
        ["--columns source,target", "check bipartite in.csv --column a --column b"],
        "",
        {"in.csv": "a,b\nc,d\ne,f\n"},
    ),
    Case("with --column A --column B", "check bipartite in.csv", [ENDS], "", EDGES),
    Case("An edge has two ends", "check bipartite in.csv --column a", [ENDS], "", EDGES),
    Case(
        "among numbered vertices",
        ENDS,
        [r"--null '\N'", "--type b=text"],
        "",
        {"in.csv": "a,b\n1,2\n2,3\n3,\\N\n"},
    ),
    Case(
        "--type COLUMN=text makes names",
        "check bipartite in.parquet --column a --column b",
        ["check bipartite in.parquet --column a --column b --type a=text --type b=text"],
        "",
        {"in.parquet": {"a": [NOON], "b": [NOON.replace(hour=1)]}},
    ),
]
