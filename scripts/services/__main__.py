"""Fetches, starts and stops the servers from a shell."""

import argparse
import json
import sys
from pathlib import Path

from . import (
    CloudStorage,
    FlinkCluster,
    FlinkJobServer,
    Kafka,
    Postgres,
    Prism,
    SchemaRegistry,
    Service,
    ServiceError,
)
from .cache import cache_folder

KINDS: dict[str, type[Service]] = {
    "kafka": Kafka,
    "schema-registry": SchemaRegistry,
    "postgres": Postgres,
    "gcs": CloudStorage,
    "prism": Prism,
    "flink": FlinkCluster,
    "job-server": FlinkJobServer,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.services", description=__doc__)
    parser.add_argument(
        "action", choices=["fetch", "start", "stop", "remove"], help="remove deletes data too"
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(KINDS)}; all by default")
    parser.add_argument("--folder", type=Path, default=cache_folder() / "run", help="for data and logs")
    parser.add_argument("--task-managers", type=int, default=1, help="of Flink")
    parser.add_argument("--slots", type=int, default=4, help="of each task manager")
    parser.add_argument("--backend", choices=["hashmap", "rocksdb"], default="hashmap", help="of Flink")
    given = parser.parse_args()
    if unknown := set(given.names) - set(KINDS):
        parser.error(f"no such service: {', '.join(sorted(unknown))}")
    names = [name for name in KINDS if name in (given.names or KINDS)]
    if given.action == "fetch":
        print(json.dumps({name: str(KINDS[name].fetch()) for name in names}, indent=2))
        return
    services = {name: KINDS[name](given.folder / name) for name in names}
    if given.action == "start":
        if "flink" in services:
            services["flink"] = FlinkCluster(
                given.folder / "flink", given.slots, task_managers=given.task_managers, backend=given.backend
            )
        cluster, job_server = services.get("flink"), services.get("job-server")
        if isinstance(cluster, FlinkCluster) and isinstance(job_server, FlinkJobServer):
            job_server.master = cluster.address
        for service in services.values():
            service.start()
        print(json.dumps({name: service.describe() for name, service in services.items()}, indent=2))
        return
    for service in reversed(services.values()):
        if given.action == "stop":
            service.stop()
        else:
            service.remove()


if __name__ == "__main__":
    try:
        main()
    except ServiceError as error:
        sys.exit(str(error))
