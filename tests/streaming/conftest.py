"""Real servers, each started once and only if a test asks for it. A missing one fails; nothing skips."""

from pathlib import Path

import pytest

from scripts.services import FlinkCluster, FlinkJobServer, Kafka, Postgres, Prism
from tests.streaming.commands import Command
from tests.streaming.engines import Engine, FlinkEngine
from tests.streaming.topics import Topic


def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.streaming)


@pytest.fixture
def command(tmp_path):
    """Starts `beamsketch` in a process of its own. Whatever Beam starts there listens on loopback only."""
    started = []

    def start(line, **variables):
        started.append(Command(line, tmp_path, len(started), variables))
        return started[-1]

    yield start
    for each in started:
        each.stop()


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    with Kafka(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    server = Postgres(tmp_path_factory.mktemp("postgres"))
    with server:
        yield server
    server.remove()


@pytest.fixture(scope="session")
def prism_server(tmp_path_factory):
    with Prism(tmp_path_factory.mktemp("prism")) as server:
        yield server


@pytest.fixture(scope="session")
def flink_cluster(tmp_path_factory):
    with FlinkCluster(tmp_path_factory.mktemp("flink")) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def rocksdb_cluster(tmp_path_factory):
    """Two task managers of one slot each, so that a job with a parallelism of 2 uses both."""
    with FlinkCluster(tmp_path_factory.mktemp("rocksdb"), 1, task_managers=2, backend="rocksdb") as cluster:
        yield cluster


@pytest.fixture(scope="session")
def flink_job_server(tmp_path_factory, flink_cluster):
    with FlinkJobServer(tmp_path_factory.mktemp("job-server"), flink_cluster.address) as server:
        yield server


@pytest.fixture
def prism(prism_server, tmp_path):
    engine = Engine(prism_server.endpoint, tmp_path)
    yield engine
    engine.cancel()


@pytest.fixture
def flink(flink_job_server, flink_cluster, tmp_path):
    # An earlier test may have failed while the task manager was down.
    flink_cluster.start()
    engine = FlinkEngine(flink_job_server.endpoint, tmp_path, flink_cluster)
    yield engine
    engine.cancel()


@pytest.fixture(params=["prism", "flink"])
def engine(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def topic(kafka):
    """A new topic with three partitions."""
    kafka.start()
    return Topic.create(kafka.address)


@pytest.fixture
def other_topic(kafka, topic):
    return Topic.create(kafka.address)
