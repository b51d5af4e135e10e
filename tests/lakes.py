"""Delta and Iceberg tables, written by their own libraries, and the deletes that those cannot write."""

import json
import struct
import uuid
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import (
    DataFile,
    FileFormat,
    ManifestContent,
    ManifestEntry,
    ManifestEntryStatus,
    ManifestWriterV2,
    write_manifest_list,
)
from pyiceberg.typedef import Record
from pyroaring import BitMap64

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def iceberg_table(folder, schema):
    folder = Path(folder).resolve()
    catalog = SqlCatalog("tests", uri=f"sqlite:///{folder}.db")
    catalog.create_namespace("tests")
    return catalog.create_table("tests.table", schema, location=f"file://{folder}")


def delta_actions(folder):
    commits = sorted(Path(folder, "_delta_log").glob("*.json"))
    return [json.loads(line) for commit in commits for line in commit.read_text().splitlines()]


def commit_to_delta(folder, *actions):
    version = len(list(Path(folder, "_delta_log").glob("*.json")))
    Path(folder, "_delta_log", f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def add_deletion_vector(folder, positions):
    """To the one file of a Delta table, inline, as the protocol's "Deletion Vector Format" lays it out."""
    (added,) = (action["add"] for action in delta_actions(folder) if "add" in action)
    data = struct.pack("<I", 1681511377) + BitMap64(positions).serialize()
    words = struct.iter_unpack(">I", data + bytes(-len(data) % 4))
    text = "".join(Z85[word // 85**place % 85] for (word,) in words for place in (4, 3, 2, 1, 0))
    vector = {
        "storageType": "i",
        "pathOrInlineDv": text,
        "sizeInBytes": len(data),
        "cardinality": len(positions),
    }
    commit_to_delta(
        folder,
        {"remove": {"path": added["path"], "dataChange": True, "deletionTimestamp": 0}},
        {"add": added | {"deletionVector": vector}},
    )


class DeletesWriter(ManifestWriterV2):
    def content(self):
        return ManifestContent.DELETES


def add_delete_file(table, positions, content=1, file_format=FileFormat.PARQUET):
    """To the one file and the last snapshot of an Iceberg table. Content 1 is by position, 2 by equality."""
    (task,) = table.scan().plan_files()
    snapshot, folder = table.current_snapshot(), table.location()
    url = f"{folder}/data/deletes.parquet"
    rows = pa.table({"file_path": [task.file.file_path] * len(positions), "pos": positions})
    pq.write_table(rows, url.removeprefix("file://"))
    file = DataFile.from_args(
        content=content,
        file_path=url,
        file_format=file_format,
        partition=Record(),
        record_count=len(positions),
        file_size_in_bytes=1,
    )
    output = table.io.new_output(f"{folder}/metadata/{uuid.uuid4()}.avro")
    with DeletesWriter(table.spec(), table.schema(), output, snapshot.snapshot_id, "null") as writer:
        entry = {"status": ManifestEntryStatus.ADDED, "snapshot_id": snapshot.snapshot_id, "data_file": file}
        writer.add_entry(ManifestEntry.from_args(**entry))
    manifests = [*snapshot.manifests(table.io), writer.to_manifest_file()]
    # Under a new name, since the library caches a list of manifests by its path.
    listed = f"{folder}/metadata/{uuid.uuid4()}.avro"
    numbers = snapshot.snapshot_id, snapshot.parent_snapshot_id, snapshot.sequence_number
    with write_manifest_list(2, table.io.new_output(listed), *numbers, "null") as listing:
        listing.add_manifests(manifests)
    metadata = Path(table.metadata_location.removeprefix("file://"))
    metadata.write_text(metadata.read_text().replace(snapshot.manifest_list, listed))
