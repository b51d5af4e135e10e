"""Real servers on loopback, for the streaming tests and the demo. Needs only the standard library.

    python -m scripts.services start kafka flink    # prints their addresses as JSON
    python -m scripts.services stop

Each service keeps its ports, logs, data and process ids in a folder, so a second object made on the
same folder, in any process, controls the same server.
"""

from .flink import FlinkCluster
from .job_server import FlinkJobServer
from .kafka import Kafka
from .loopback import loopback_env
from .object_stores import S3, CloudStorage
from .postgres import Postgres
from .prism import Prism
from .schema_registry import SchemaRegistry
from .service import Service, ServiceError
from .worker import worker_options

__all__ = [
    "S3",
    "CloudStorage",
    "FlinkCluster",
    "FlinkJobServer",
    "Kafka",
    "Postgres",
    "Prism",
    "SchemaRegistry",
    "Service",
    "ServiceError",
    "loopback_env",
    "worker_options",
]
