import gzip

import pytest

from beamsketch._errors import UsageError
from beamsketch.connectors.files.logs import w3c

IIS = """#Software: Example
#Version: 1.0
#Fields: date time c-ip cs(Referer)
2024-05-01 00:00:00 192.0.2.1 /é#Fields:x
2024-05-01 00:00:01 192.0.2.2 -
#Date: 2024-05-02 00:00:00
#Fields: c-ip sc-status date time
192.0.2.1 404 2024-05-02 00:00:02
"""
CLOUDFRONT = "#Version: 1.0\n#Fields: date c-ip x-agent\n2024-05-01\t192.0.2.1\té b\n2024-05-01\t::1\t-\n"
ZEEK = "#separator \\x09\n#fields\tts\tid.orig_h\n#types\ttime\taddr\n1.5\t192.0.2.1\n2.5\t-\n#close\t2024\n"
REQUEST = '- - [05/Mar/2024:20:33:50 +0000] "GET /é HTTP/1.1" 200 64 "-" "Agent/1.0 (X, Y)"\n'
TIME = "2024-05-01T00:00:00.186641Z"
LOGS = {
    "iis": (
        IIS,
        {
            "c-ip": ["192.0.2.1", "192.0.2.2", "192.0.2.1"],
            "cs(referer)": ["/é#Fields:x", None, None],
            "sc-status": [None, None, "404"],
        },
    ),
    "cloudfront": (CLOUDFRONT, {"c-ip": ["192.0.2.1", "::1"], "x-agent": ["é b", None]}),
    "zeek": (ZEEK, {"ts": ["1.5", "2.5"], "id.orig_h": ["192.0.2.1", None]}),
    "quoted": ('#Fields: a b\n"x ""y""" 1\n"open 2\n', {"a": ['x "y"', '"open'], "b": ["1", "2"]}),
    "labelled csv": ("#Fields: a,b\n#Date: today\n1,2\n", {"a": ["1"], "b": ["2"]}),
    "described csv": ("#Fields: user count\nuser,count\n-,2\n", {"user": ["-"], "count": ["2"]}),
    "vhost": (
        f"a.example:443 192.0.2.1 {REQUEST}b.example ::1, 192.0.2.9 {REQUEST}192.0.2.3 {REQUEST}",
        {
            "vhost": ["a.example", "b.example", None],
            "port": ["443", None, None],
            "host": ["192.0.2.1", "::1", "192.0.2.3"],
            "path": ["/é"] * 3,
        },
    ),
    "proxy": (
        f"192.0.2.2, 198.51.100.7, ::1 {REQUEST}192.0.2.1 {REQUEST}",
        {"host": ["192.0.2.2", "192.0.2.1"], "proxies": ["198.51.100.7, ::1", None], "status": ["200"] * 2},
    ),
    "application load balancer": (
        f'https {TIME} app/lb/50dc 192.0.2.1:2817 10.0.0.1:80 0.000 0.001 0.000 200 200 34 366 "GET '
        'https://a.example:443/é HTTP/1.1" "Fox \\"9\\" (X)" AES TLSv1.2 arn:aws:x "Root=1" "a.example" "-" '
        f'0 {TIME} "forward" "-" "-" "10.0.0.1:80" "200" "-" "-" TID_1 "new" "newer"\n'
        f'http {TIME} app/lb/50dc 2001:db8::1:99 - -1 -1 -1 400 - 0 0 "- http://a:80- -" "-" - - -\n',
        {
            "client_ip": ["192.0.2.1", "2001:db8::1"],
            "client:port": ["192.0.2.1:2817", "2001:db8::1:99"],
            "target_port": ["80", None],
            "elb_status_code": ["200", "400"],
            "url": ["https://a.example:443/é", None],
            "user_agent": ['Fox \\"9\\" (X)', None],
            "conn_trace_id": ["TID_1", None],
        },
    ),
    "classic load balancer": (
        f'{TIME} lb 192.0.2.1:2817 10.0.0.1:80 0.0001 0.001 0.00005 200 200 0 29 "GET http://a:80/ HTTP/1.1" '
        '"curl/7" - -\n',
        {"time": [TIME], "backend_ip": ["10.0.0.1"], "sent_bytes": ["29"], "user_agent": ["curl/7"]},
    ),
    "network load balancer": (
        "tls 2.0 2024-05-01T00:00:00 net/lb/c6 g3 192.0.2.1:51341 10.0.0.1:443 5 2 98 246 - arn:aws:x - AES "
        'tlsv12 - a.example h2 h2 "h2","http/1.1" 2024-05-01T00:00:00\n',
        {"client_port": ["51341"], "domain_name": ["a.example"], "alpn_be_protocol": ["h2"]},
    ),
    "s3": (
        '79a5 bucket [06/Feb/2024:00:00:38 +0000] 192.0.2.3 79a5 3E57 REST.GET.OBJECT a.jpg "GET /a.jpg '
        'HTTP/1.1" 200 - 113 113 7 - "-" "Console/0.4" - s9lz SigV4 AES AuthHeader b.example TLSV1.2 - -\n',
        {"time": ["06/Feb/2024:00:00:38 +0000"], "key": ["a.jpg"], "user_agent": ["Console/0.4"]},
    ),
}


@pytest.mark.parametrize(("text", "columns"), LOGS.values(), ids=LOGS)
def test_every_log_as_people_save_it(load, write, text, columns):
    rows = list(zip(*columns.values(), strict=True))
    saved = [
        text,
        f"\ufeff{text.rstrip()}",
        *(text.replace("\n", end) for end in ("\r\n", "\r", "  \n\n \n")),
    ]
    for content in (*saved, f"\n{text}", text.encode("utf-16"), gzip.compress(text.encode())):
        for split_bytes in (None, 20):
            loaded = load(write(content), *columns, split_bytes=split_bytes)
            assert (loaded.rows, loaded.rejects) == (rows, [])
    assert load(write(text.encode("cp1252")), *columns, encoding="cp1252").rows == rows
    every = load(write(text), reads_all_columns=True).rows
    assert all(set(row) <= set(whole) for row, whole in zip(rows, every, strict=True))


def test_each_split_finds_the_fields_line_above_it(load, write, monkeypatch):
    monkeypatch.setattr(w3c, "_SEARCH_BYTES", 100)
    text, rows, bad = "", [], []
    for section, order in enumerate(["a b", "b a", "b late a"] * 2):
        text += f"#Fields: {order}\n"
        for n in range(1500 if section == 0 else 200):
            cells = {"a": f"a{n:020}", "b": f"b{section}", "late": "x" if "late" in order else None}
            text += " ".join(cells[name] for name in order.split()) + "\n"
            rows.append(tuple(cells.values()))
        text += "cut\n"
        bad.append(f"line {text.count(chr(10))}")
    loaded = load(write(text), "a", "b", "late", split_bytes=2000)
    assert (loaded.rows, loaded.places) == (rows, bad)
    assert len(loaded.splits) > 5


def test_a_wrong_name_gets_the_nearest(load, write):
    with pytest.raises(UsageError, match="Did you mean 'c-ip'"):
        load(write(IIS), "c_ip")


def test_named_columns_still_read_a_log_as_a_table(load, write):
    assert load(write(CLOUDFRONT), "c", columns=("a", "b", "c")).rows == [("é b",), ("-",)]
