import ipaddress
import os
import shlex
import socket
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.exact", "tests.running", "tests.sql_cases", "tests.stored_files")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def shared_data():
    """The public test data, which is kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test data is not at ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """Fails a test whose Python code looks up or connects to anything but this machine."""
    reached = []

    def check(host):
        try:
            local = host in (None, "", "localhost") or ipaddress.ip_address(host).is_loopback
        except ValueError:
            local = False
        if not local:
            reached.append(host)
            raise OSError(f"tests may not reach {host}")

    real_connect, real_lookup = socket.socket.connect, socket.getaddrinfo

    def connect(self, address):
        if isinstance(address, tuple):
            check(address[0])
        return real_connect(self, address)

    def lookup(host, *args, **kwargs):
        check(host)
        return real_lookup(host, *args, **kwargs)

    monkeypatch.setattr(socket.socket, "connect", connect)
    monkeypatch.setattr(socket, "getaddrinfo", lookup)
    yield
    assert not reached


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs a command line in a fresh folder. `cli.rows(...)` asks for JSON Lines and gives the rows."""
    from beamsketch.cli import main
    from tests.running import Outcome

    monkeypatch.chdir(tmp_path)

    def run(line):
        capfd.readouterr()
        status = main(shlex.split(line))
        return Outcome(status, *capfd.readouterr())

    def rows(line):
        command, rest = line.split(" ", 1)
        return run(f"{command} --output-format jsonl {rest}").rows

    run.rows = rows
    return run
