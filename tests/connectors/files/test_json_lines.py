import json
import random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from beamsketch._errors import UsageError
from beamsketch.connectors.files.json import reader
from beamsketch.connectors.files.json.grammar import MAX_DEPTH

scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
anything = st.recursive(
    scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text("aé"), inner), max_leaves=5
)
records = st.fixed_dictionaries(
    {}, optional={"x": anything, "é": scalars, "o": st.fixed_dictionaries({"z": anything, "a": scalars})}
)


@given(st.lists(records, max_size=6), st.booleans())
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_values_equal_those_that_were_written(load, write, objects, escaped):
    objects = [*objects, {"é": None, "o": {"a": None}}]
    path = write("\n".join(json.dumps(record, ensure_ascii=escaped) for record in objects))
    assert load(path, "é", "o.a").rows == [
        (record.get("é"), record.get("o", {}).get("a")) for record in objects
    ]


def test_damaged_lines_are_judged_as_the_json_module_judges_them(load, write, tiny_blocks):
    rng = random.Random(5)
    good = r'{"k":[1,{"v":[]},-0.5e+3,{}], "v" :"a\u00e9\ud83d\ude00\n\"","t":true,"n":null,"f":false,"i":10}'
    texts, expected, bad = [good], [(json.loads(good)["v"],)], []
    for number in range(2, 3000):
        at = rng.randrange(1, len(good))
        texts.append(good[:at] + rng.choice(["", *'{}[]",:\\ \t0-.eu']) + good[at + rng.randrange(3) :])
        try:
            value = json.loads(texts[-1]).get("v")
            str(value).encode()
        except ValueError:
            bad.append(f"line {number}")
        else:
            expected.append((value,))
    loaded = load(write("\r\n".join(texts)), "v", split_bytes=20_000)
    assert min(len(expected), len(bad), len(loaded.splits) * 100) > 500
    assert (loaded.rows, loaded.places) == (expected, bad)


@pytest.mark.parametrize(
    "values",
    [[2**53 + 1, 0.5], [2**63, 2**63 + 1], [-1, 2**63], [10**30, None], [7, "7"], [True, 2], ["", None]],
    ids=str,
)
def test_no_value_is_rounded_or_retyped(load, write, values):
    path = write("".join(json.dumps({"v": value}) + "\n" for value in values))
    assert load(path, "v").rows == [(value,) for value in values]


@pytest.mark.parametrize(("type_name", "value"), [("text", "7"), ("int", 7)])
def test_a_type_joins_numbers_and_text(load, write, type_name, value):
    path = write('{"v": 7}\n{"v": "7"}\n{"v": 7.0}\n')
    assert load(path, "v", types={"v": type_name}).rows == [(value,)] * 3


def test_dotted_names(load, write):
    lines = [
        '{"a":{"b":{"c":1}}}',
        '{"a.b.c":2}',
        '{"a":{"b.c":3}}',
        '{"a":[{"b":{"c":4}}]}',
        '{"c":5,"a":6}',
    ]
    loaded = load(write("\n".join(lines)), "a.b.c")
    assert loaded.rows == [(1,), (2,), (3,), (None,)]
    assert [reject.reason.partition(";")[0] for reject in loaded.rejects] == [
        "'a.b.c' is inside the list 'a'"
    ]


def test_reasons(load, write):
    deep = '{"x":' + "[" * MAX_DEPTH + "]" * MAX_DEPTH + "}"
    lines = [
        '{"v":1}',
        "",
        '{"v":',
        "[1]",
        '{"v":[1]}',
        deep,
        '{"v":' + "9" * 5000 + "}",
        deep.replace("[]", ""),
    ]
    loaded = load(write("\n".join(lines)), "v")
    assert loaded.rows == [(1,), (None,)]
    assert loaded.places == [f"line {number}" for number in range(3, 8)]
    causes = ["not valid JSON", "not a JSON object", "a list or an object", "nested more than", "digits"]
    for reject, cause in zip(loaded.rejects, causes, strict=True):
        assert cause in reject.reason


def test_a_mistyped_key_gets_the_nearest(load, write):
    with pytest.raises(UsageError, match=r"Did you mean 'user\.id'"):
        load(write('{"user": {"id": 1}}\n'), "user.ID")


def test_a_rare_key_is_not_a_mistake(load, write):
    paths = [write('{"a":1}\n', "1.jsonl"), write('{"a":1}\n' * 9000 + '{"rare":2}\n', "2.jsonl")]
    assert load(paths, "rare").rows == [(None,)] * 9001 + [(2,)]


def test_a_key_beyond_the_search_can_be_declared(load, write, monkeypatch):
    monkeypatch.setattr(reader, "SEARCHED_ROWS", 10)
    paths = [write('{"a":1}\n' * 20, "1.jsonl"), write('{"a":1}\n' * 300 + '{"rare":2}\n', "2.jsonl")]
    with pytest.raises(UsageError, match="--type"):
        load(paths, "rare")
    assert load(paths, "rare", types={"rare": "int"}).rows[-1] == (2,)


@pytest.mark.parametrize(
    ("text", "half"),
    [(r"a\ud83d", r"\ud83d"), (r"\ud83d\ude00\uDE00", r"\uDE00"), (r"\\ud800\ud83dx", r"\ud83d")],
)
def test_an_unpaired_escape_is_named(load, write, text, half):
    (reject,) = load(write(f'{{"u":"{text}"}}'), "u").rejects
    assert f"the escape {half} is unpaired" in reject.reason
    assert "--encoding" not in reject.reason
    assert len(load(write(f'{{"u":"{text.replace(half, "")}"}}'), "u").rows) == 1
