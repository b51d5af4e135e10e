"""Access log cases. A valid line must give back the fields that it was made of."""

import json
import re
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


def _check(
    rng: Random,
    folder: Path,
    names: list[str],
    records: list[tuple[bytes, dict[str, str] | None]],
    intact: int,
) -> int:
    """Damage to some lines after the first `intact` changes nothing in the others. Returns the records read.

    A record is a line and the fields that it was made of, or None for a comment.
    """
    lines, expected = [], {}
    for index, (line, fields) in enumerate(records):
        if fields is not None and index >= intact and rng.random() < 0.5:
            lines += damaged(rng, line).splitlines()
            continue
        lines.append(line)
        if fields is not None:
            cells = tuple(None if fields.get(name, "") in ("", "-") else fields[name] for name in names)
            expected[f"line {len(lines)}"] = cells
    data = rng.choice((b"\n", b"\r\n", b"\r")).join(lines)
    found = {record.place: record.cells for record in read_file(data, names, folder, rng, format="log")}
    expect_equal([found.get(place) for place in expected], list(expected.values()), data)
    return len(found)


def access_log(rng: Random, folder: Path) -> int:
    records = [_fields(rng) for _ in range(rng.randrange(1, 40))]
    names = rng.sample(list(records[0]), 4)
    # Most lines decide whether a log has virtual hosts, so damage must not be able to outvote the rest.
    return _check(rng, folder, names, [(_line(fields), fields) for fields in records * 2], len(records) + 1)


def access_log_with_hosts(rng: Random, folder: Path) -> int:
    records = []
    for fields in (_fields(rng) for _ in range(rng.randrange(1, 30))):
        fields |= {"vhost": "shop.example", "port": "443", "proxies": rng.choice(("", "::1", "a, b"))}
        hosts = ", ".join(filter(None, (fields["host"], fields["proxies"])))
        records.append((b"shop.example:443 " + _line(fields | {"host": hosts}), fields))
    return _check(rng, folder, ["vhost", "port", "host", "proxies", "user_agent"], records * 2, len(records))


def w3c_log(rng: Random, folder: Path) -> int:
    delimiter, names = rng.choice(" \t"), ["date", "c-ip", "cs(Referer)", "x"]
    records: list[tuple[bytes, dict[str, str] | None]] = [(b"#Version: 1.0", None)]
    for section in range(rng.randint(1, 4)):
        order = rng.sample(names, rng.randint(2, 4) if section else 4)
        records.append((f"#Fields: {' '.join(order)}".encode(), None))
        for _ in range(rng.randint(2, 20)):
            fields = {name: re.sub("[\t\r\n]", "", random_text(rng)) or "-" for name in order}
            cells = (
                text if text.isalnum() or text == "-" else '"' + text.replace('"', '""') + '"'
                for text in fields.values()
            )
            records.append((delimiter.join(cells).encode(), fields))
    return _check(rng, folder, names, records, len(records) // 2 + 2)


def load_balancer_log(rng: Random, folder: Path) -> int:
    form = "h2 2024-01-31T15:04:05.1Z app/a/1 {client_ip}:{client_port} - -1 0.1 -1 {status} - 34 {bytes} "
    form += '"{method} {url} {protocol}" "{user_agent}" - - arn'
    records = []
    for fields in (_fields(rng) for _ in range(rng.randrange(1, 40))):
        fields |= {"client_ip": rng.choice(("192.0.2.1", "2001:db8::1")), "client_port": "80"}
        fields |= {"url": fields["path"], "trace_id": rng.choice(("", "Root=1"))}
        line = form.format_map(fields) + (f' "{fields["trace_id"]}"' if fields["trace_id"] else "")
        records.append((line.encode(), fields))
    names = ["client_ip", "client_port", "target_ip", "method", "url", "protocol", "user_agent", "trace_id"]
    return _check(rng, folder, names, records, 1)


CHECKS = (access_log, access_log_with_hosts, w3c_log, load_balancer_log)
