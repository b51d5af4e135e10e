"""Stored bytes: those of every release keep opening, and no others crash the reader."""

import contextlib
import dataclasses
import datetime as dt
import json
import math
import pickle
import random
import uuid
import zlib
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pytest

from beamsketch.sketches import HeavyHitters, byte_format, from_bytes
from tests.sketches.specimens import SPECIMENS, class_of, empty, filled, sample

GOLDEN = Path(__file__).parents[1] / "golden"
EVERY_TYPE = [
    *(True, -7, 2**63, 10**30 + 1, 1.5, Decimal("0.1"), "é", b"\xff", ("a", 1), uuid.UUID(int=1)),
    *(
        dt.date(2020, 1, 2),
        dt.datetime(2020, 1, 2),
        dt.datetime(2020, 1, 2, tzinfo=dt.UTC),
        dt.time(1),
        dt.timedelta(1),
    ),
]
REVISED_BOUNDS = {
    "f2": lambda counts: sum(n**2 for n in counts),
    "moment": lambda counts: sum(n**3 for n in counts),
    "entropy": lambda counts: sum(n / sum(counts) * math.log2(sum(counts) / n) for n in counts),
}
"""The kinds whose bounds are no longer derived as in the golden files, each with its true answer."""


def golden_files(pattern="*"):
    return sorted(GOLDEN.glob(f"v*/{pattern}.json"))


def plain(answer):
    answers = answer if isinstance(answer, list) else [answer]
    text = json.dumps([dataclasses.asdict(each) for each in answers], default=repr)
    # The last digits of a logarithm or a power depend on the processor.
    return json.loads(text, parse_float=lambda digits: float(f"{float(digits):.8g}"))


def assert_as_good(kind, answer, stored, values):
    """The bounds hold the truth, and the value is that of the release, within what a new fit changes."""
    truth = REVISED_BOUNDS[kind](list(Counter(values).values()))
    assert not answer.exact
    assert answer.lower <= truth <= answer.upper
    assert answer.upper - answer.lower <= 1.5 * (stored["upper"] - stored["lower"])
    assert answer.value == pytest.approx(stored["value"], rel=0 if kind == "f2" else 1e-3)


def from_json(values):
    return [tuple(value) if isinstance(value, list) else value for value in values]


@pytest.mark.parametrize("kind", SPECIMENS)
def test_every_kind_has_golden_bytes_of_the_current_version(kind):
    assert (GOLDEN / f"v{byte_format.VERSION}" / f"{kind}.json").exists()


@pytest.mark.parametrize(
    "path", [path for path in golden_files() if path.stem in SPECIMENS], ids=lambda path: path.stem
)
def test_golden_bytes_open_and_are_what_the_same_values_give_today(path):
    golden = json.loads(path.read_text())
    for case in golden["cases"]:
        stored = bytes.fromhex(case["bytes"])
        sketch = from_bytes(stored)
        if path.stem in REVISED_BOUNDS and not case["estimate"][0]["exact"]:
            assert_as_good(
                path.stem, sketch.estimate(), case["estimate"][0], golden["values"][: case["rows"]]
            )
        else:
            assert plain(sketch.estimate()) == case["estimate"]
        assert (sketch.count, sketch.nulls) == (case["rows"], 1)
        fresh = class_of(path.stem)(**golden["parameters"])
        fresh.update([*from_json(golden["values"][: case["rows"]]), None])
        # Compared inside the envelope, since builds of zlib may compress differently.
        assert byte_format.unseal(sketch.to_bytes()) == byte_format.unseal(stored)
        if sketch.merge_grade == "identical":
            assert byte_format.unseal(fresh.to_bytes()) == byte_format.unseal(stored)
        sketch.merge(fresh)
        assert sketch.count == 2 * case["rows"]


def test_golden_items_of_every_type_and_their_hashes():
    golden = json.loads((GOLDEN / "v1" / "every-type.json").read_text())
    assert {each.item for each in from_bytes(bytes.fromhex(golden["top"])).estimate()} == set(EVERY_TYPE)
    distinct = pickle.loads(bytes.fromhex(golden["pickled distinct"]))
    distinct.update(EVERY_TYPE)
    assert distinct.estimate().value == len(EVERY_TYPE)


@pytest.mark.parametrize("kind", SPECIMENS)
def test_any_changed_or_missing_byte_is_noticed(kind):
    stored = filled(kind, sample(kind, 12)).to_bytes()
    for at in range(len(stored)):
        for bad in (stored[:at], stored[:at] + bytes([stored[at] ^ 1 << at % 8]) + stored[at + 1 :]):
            with pytest.raises(ValueError, match=r"damaged|not a stored sketch"):
                from_bytes(bad)


def mutate(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = min(
            int(rng.expovariate(1 / 12)) if rng.random() < 0.6 else rng.randrange(len(data) + 1), len(data)
        )
        data[at : at + rng.choice([0, 1, 1, 1, 4])] = rng.choice(
            [b"", b"\0", b"\xff" * 9 + b"\1", b"9", rng.randbytes(1)]
        )
    return bytes(data)


@pytest.mark.parametrize("kind", [*SPECIMENS, "every type"])
def test_fuzzed_bytes_with_a_valid_checksum_are_refused_or_usable(kind):
    if kind in SPECIMENS:
        seeds = [filled(kind, sample(kind, size)) for size in (0, 5, 3000)]
    else:
        kind, seeds = "top", [HeavyHitters(k=20)]
        seeds[0].update(EVERY_TYPE)
    rng, more, outcomes = random.Random(0), sample(kind, 100), set()
    for _ in range(1200):
        header, body = byte_format.unseal(rng.choice(seeds).to_bytes())
        header, body = (mutate(rng, header), body) if rng.random() < 0.2 else (header, mutate(rng, body))
        try:
            sketch = from_bytes(byte_format.seal(header, body, 256))
        except ValueError:
            outcomes.add("refused")
            continue
        outcomes.add("read")
        with contextlib.suppress(ValueError, OverflowError):
            sketch.estimate()
            sketch.merge(sketch)
            sketch.update(more)
            from_bytes(sketch.to_bytes()).estimate()
    assert outcomes == {"refused", "read"}


def resealed(data):
    return data + zlib.crc32(data).to_bytes(4, "little")


def test_a_newer_version_kind_or_parameter_asks_for_an_upgrade():
    stored = empty("distinct").to_bytes()
    _, body = byte_format.unseal(stored)
    for newer in (
        resealed(stored[:3] + b"\2" + stored[4:-4]),
        byte_format.seal(b'["wavelets",9001]', body, 256),
        byte_format.seal(b'["distinct",9001,8,0.95,true]', body, 256),
    ):
        with pytest.raises(ValueError, match="upgrade beamsketch"):
            from_bytes(newer)


def test_a_header_cannot_ask_for_memory_that_the_bytes_do_not_fill():
    with pytest.raises(ValueError, match="shorter than it says"):
        from_bytes(byte_format.seal(b'["f2",9001,0.005,0.999999]', b"\0\0\0\0\1\x08", 256))
    header = b'["distinct",9001,24,0.95]'
    bomb = zlib.compress(b"\0\0\0\0\1" + bytes(1 << 24), wbits=-15)
    with pytest.raises(ValueError, match="wrong size"):
        from_bytes(resealed(b"BSK\1\1" + bytes([len(header)]) + header + bomb))


def test_a_pickle_is_not_a_stored_sketch():
    with pytest.raises(ValueError, match="not a stored sketch"):
        from_bytes(pickle.dumps(empty("distinct")))
