"""Access log cases. A valid line must give back the fields that it was made of."""

import json
from pathlib import Path
from random import Random

from scripts.fuzz.damage import damaged, random_text
from scripts.fuzz.reading import expect_equal, read_file


def _fields(rng: Random) -> dict[str, str]:
    def escaped() -> str:
        return json.dumps(random_text(rng))[1:-1]

    fields = {name: rng.choice(("-", "a" * rng.randint(1, 20))) for name in ("host", "ident", "user")}
    return fields | {
        "time": "31/Jan/2024:15:04:05 -0700",
        "method": rng.choice(("GET", "M-SEARCH")),
        "path": f"/{escaped()}",
        "protocol": "HTTP/1.1",
        "status": rng.choice(("200", "-")),
        "bytes": str(rng.randrange(10 ** rng.randint(1, 10))),
        "referer": escaped(),
        "user_agent": escaped(),
    }


def _line(fields: dict[str, str]) -> bytes:
    form = '{host} {ident} {user} [{time}] "{method} {path} {protocol}" {status} {bytes}'
    form += ' "{referer}" "{user_agent}"'
    return form.format_map(fields).encode()


def access_log(rng: Random, folder: Path) -> int:
    """Damage to some lines changes nothing in the others. Returns the number of records."""
    records = [_fields(rng) for _ in range(rng.randrange(1, 40))]
    names = rng.sample(list(records[0]), 4)
    lines, expected = [_line(records[0])], {}
    for fields in records:
        if rng.random() < 0.5:
            lines += damaged(rng, _line(fields)).splitlines()
        else:
            lines.append(_line(fields))
            cells = tuple(None if fields[name] in ("", "-") else fields[name] for name in names)
            expected[f"line {len(lines)}"] = cells
    data = rng.choice((b"\n", b"\r\n")).join(lines)
    found = {record.place: record.cells for record in read_file(data, names, folder, rng, format="log")}
    expect_equal([found.get(place) for place in expected], list(expected.values()), data)
    return len(found)


CHECKS = (access_log,)
