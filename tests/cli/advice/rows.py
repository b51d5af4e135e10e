"""Advice on expressions, lists and the reading of numbers."""

from tests.cli.advice.case import Case, column

COMMITS = {"in.jsonl": '{"commits":[{"author":"a"},{"author":"b"}]}\n{"commits":[{"author":"a"}]}\n'}
COUNT = "run in.csv --count '*'"

CASES = [
    Case(
        "among numbers or times, so its least",
        "run in.csv --min v",
        ["--null 'NA'"],
        [9],
        column(9, 100, "NA"),
    ),
    Case(
        "for a row for each item, add --explode {}",
        "run in.jsonl --count commits.author",
        ["--explode commits"],
        [3],
        COMMITS,
    ),
    Case(
        "to cut text into one",
        "run in.csv --count v --explode v",
        ["--derive \"v=string_split(v, ',')\""],
        [3],
        column('"a,b"', "c"),
    ),
    Case(
        "so write a column of that name as",
        f"{COUNT} --where 'end > 1'",
        [f"{COUNT} --where '\"end\" > 1'"],
        [1],
        column(1, 2, name="end"),
    ),
    Case(
        "--derive needs a name and its SQL",
        f"{COUNT} --derive v/60",
        [f"{COUNT} --derive hours=v/60 --where 'hours > 1'"],
        [1],
        column(60, 90),
    ),
    Case(
        "--since and --until need a column of times",
        f"{COUNT} --since 2024-01-02",
        [f"{COUNT} --since 2024-01-02 --time v"],
        [1],
        column("2024-01-01", "2024-01-02"),
    ),
]

NOT_FOLLOWED = {"--derive {}": "It is what messages call an expression, and no advice."}
