"""The warnings of a profile."""

from tests.cli.advice.case import Case, column

PROFILE = "profile in.csv -o p.csv"
DAYS = [f"2024-01-{day:02}" for day in range(1, 21)]


def profiled(says, mend, answer, *cells, line=PROFILE, name="v"):
    """Profiling again with the `mend` gives no warning, and rows that hold the `answer`."""
    return Case(says, line, [mend], answer, column(*cells, name=name), output="p.csv")


CASES = [
    profiled(". If that means a missing value, give {}", "--null 'NA'", "count,v,,2,", 1, 2, "NA"),
    profiled("but has text such as", "--null 'none yet'", "count,v,,2,", 1, 2, "none yet"),
    profiled("If that is a code for a missing value", "--null -999", "min,v,,0,", *range(9), -999),
    profiled("the day or the month could be first", "--time-format day_first", "2024-02-01", "01/02/2024"),
    profiled("a year of two digits", "--time-format %d/%m/%y", "2024-02-01", "01/02/24"),
    profiled("the comma could mark thousands", "--decimal-mark point", "max,v,,1200,", '"1,200"', 5),
    profiled("so the point may mark thousands", "--decimal-mark comma", "max,v,,1200,", "1.200", 5),
    profiled("may count time since 1970", "--type ts=time", "2023-11-14T22:13:20Z", 1700000000, name="ts"),
    profiled(
        "dates that are written as numbers",
        "--type day=time --time-format excel",
        "2024-01-31",
        45322,
        name="day",
    ),
    profiled(
        "To see them as dates", "--type day=time --time-format %Y%m%d", "2024-01-31", 20240131, name="day"
    ),
    Case(
        "a job can drop it with --derive",
        PROFILE,
        [r"""run in.csv --sum number --derive "number=regexp_replace(\"v\", '[^0-9.,-]', '', 'g')" """],
        [1236],
        column('"$1,234.50"', "$1.50"),
    ),
    Case(
        "To leave the strays out of a job",
        PROFILE,
        ["run in.csv --count '*' --time v --since 2024-01-01"],
        [20],
        column(*DAYS, "1970-01-01"),
    ),
    Case(
        "its first row was taken for one",
        PROFILE,
        ["run in.csv --columns v --sum v"],
        [6],
        column(2, 3, name="1"),
    ),
    Case(
        "--max-rejects {} to a job",
        PROFILE,
        ["run in.csv --count v --max-rejects 1"],
        [2],
        {"in.csv": "v,w\n1,2\n3,4\n5\n"},
    ),
    Case(
        "To profile or count their items",
        "profile in.jsonl -o p.csv",
        ["--explode v"],
        "count,v,,3,",
        {"in.jsonl": '{"v": [1, 2]}\n{"v": [3]}\n'},
        output="p.csv",
    ),
    Case(
        "--messages is for a Kafka topic",
        f"{PROFILE} --messages 5",
        [PROFILE],
        "count,v,,1,",
        column(1),
        output="p.csv",
    ),
]

NOT_FOLLOWED = {
    "--null {}": "It is a part of a longer warning, which a case follows.",
    "--since {}": "It is a part of a longer warning, which a case follows.",
    "--until {}": "It is a part of a longer warning, which a case follows.",
}
