"""Advice on ranking, filtering and wide results."""

from tests.cli.advice.case import Case

VISITS = {"in.csv": "at,k,v\n2024-03-01,a,x\n2024-03-01,b,x\n2024-03-01,b,x\n"}
COUNT = "run in.csv --count v"

CASES = [
    Case(
        "could mean several answers. Write",
        f"{COUNT} --distinct v --distinct k --by k --order-by distinct",
        [f"{COUNT} --distinct v --distinct k --by k --order-by distinct_v --limit 1"],
        [1, 1, 1],
        VISITS,
    ),
    Case(
        "Use --window, or pick sessions with --having",
        f"{COUNT} --by k --time at --session-gap 1h --limit 1",
        [
            f"{COUNT} --by k --time at --window 1h --limit 1",
            f"{COUNT} --by k --time at --session-gap 1h --having count>1",
        ],
        [2],
        {"in.csv": VISITS["in.csv"].replace("-01,", "-01T10:00,")},
    ),
    Case(
        "this job has none. Name them with --by",
        f"{COUNT} --limit 1",
        [f"{COUNT} --limit 1 --by k"],
        [2],
        VISITS,
    ),
    Case(
        "Write the name of a metric instead, such as count for --count '*'",
        "run in.csv --count '*' --by k --having 'count(*) > 1'",
        ["run in.csv --count '*' --by k --having 'count > 1'"],
        [2],
        VISITS,
    ),
    Case(
        "To keep only some keys or windows of a roll-up, give --having",
        """rollup s.parquet --by k --where "k = 'b'" """,
        ["""rollup s.parquet --by k --having "k = 'b'" """],
        [2],
        VISITS,
        before=[f"{COUNT} --by k --save-sketches s.parquet"],
    ),
]

FOLLOWED_BY_TEST = {
    "as it is spelled. Make it text": ("sql_cases.py", "test_a_key_that_a_column_would_respell_is_refused"),
    "write those of one Summarize": ("cli/test_choosing_results.py", "test_every_sink_takes_wide_results"),
}
