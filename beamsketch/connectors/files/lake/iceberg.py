"""Lists the live files of an Iceberg table, with `pyiceberg` and without a catalog."""

import functools
import io
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyiceberg import io as iceberg_io
from pyiceberg import types
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.conversions import from_bytes
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import DataFileContent, FileFormat, ManifestContent
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import StaticTable
from pyiceberg.transforms import IdentityTransform

from beamsketch._errors import UsageError
from beamsketch._kernels.jit import I64
from beamsketch._rows.zones import DAY
from beamsketch.connectors.files import storage
from beamsketch.connectors.files.lake.recognize import ICEBERG_METADATA
from beamsketch.connectors.files.lake.table import DataFile, LakeColumn, LakeTable, inner_fields
from beamsketch.connectors.files.parquet.columns import Path, fields_of
from beamsketch.connectors.files.wanted_rows import Moment, Range, range_of

_NUMBERED_METADATA = re.compile(r"v?(\d+)(-.*)?(\.gz)?\.metadata\.json(\.gz)?")
_SNAPSHOTS_NAMED = 5


def open_table(place: str, version: int | None) -> LakeTable:
    file = place if place.endswith(ICEBERG_METADATA) else _current_metadata(place)
    metadata = FromInputFile.table_metadata(_StoredFile(file))
    files = _StoredFiles(metadata.location, file)
    iceberg = StaticTable(("table",), metadata, file, files, NoopCatalog("none"))
    if version is not None and metadata.snapshot_by_id(version) is None:
        latest = sorted(metadata.snapshots, key=lambda each: -each.timestamp_ms)[:_SNAPSHOTS_NAMED]
        named = ", ".join(str(each.snapshot_id) for each in latest) or "none"
        raise UsageError(f"{place} has no snapshot with the id {version}. Its latest are: {named}")
    scan = iceberg.scan(snapshot_id=version)
    schema, mapping = scan.projection(), iceberg.name_mapping()
    old_names = _names_by_id(mapping.root if mapping else [])
    arrow = schema_to_pyarrow(schema)
    table = LakeTable(place, tuple(_column(field, schema, old_names) for field in arrow), [])
    _refuse_unread_deletes(place, scan.snapshot(), files)
    columns = {path: table.columns_down_to(path)[-1] for path, _ in fields_of(arrow)}
    by_id = {column.id: (path, column.field.type) for path, column in columns.items()}
    deletes = functools.cache(lambda url: _position_deletes(files.path_of(url)))
    specs = metadata.specs()
    for task in scan.plan_files():
        data = task.file
        if data.file_format != FileFormat.PARQUET:
            raise UsageError(f"{place} has data files in {data.file_format.name}, and only Parquet is read")
        partitions = {
            known[0]: _array_of(data.partition[at], known[1])
            for at, field in enumerate(specs[data.spec_id].fields)
            if isinstance(field.transform, IdentityTransform) and (known := by_id.get(field.source_id))
        }
        urls = [each.file_path for each in task.delete_files]
        table.files.append(
            DataFile(
                files.path_of(data.file_path),
                data.file_size_in_bytes,
                functools.partial(_range, data, schema, columns, partitions),
                partitions,
                functools.partial(_deleted_rows, data.file_path, urls, deletes) if urls else None,
            )
        )
    return table


def _current_metadata(place: str) -> str:
    """The file that version-hint.text names, unless a later one is there, as Hadoop's catalog has it."""
    folder = f"{place}/metadata"
    names = set(storage.names_in(folder))
    numbers = {name: int(found[1]) for name in names if (found := _NUMBERED_METADATA.fullmatch(name))}
    latest = sorted(name for name, number in numbers.items() if number == max(numbers.values()))
    if len(latest) != 1 and "version-hint.text" in names:
        hint = storage.content_of(f"{folder}/version-hint.text").decode().strip()
        latest = sorted(names & {hint, f"{hint}.metadata.json", f"v{hint}.metadata.json"}) or latest
    if len(latest) != 1:
        raise UsageError(
            f"only its catalog knows the current version of {place}, since {len(latest)} metadata files have "
            "the highest number. Name the one that the catalog has"
        )
    return f"{folder}/{latest[0]}"


def _names_by_id(mapped: list[Any]) -> dict[int, list[str]]:
    """From a name mapping, which is for imported files that have no field ids."""
    names = {each.field_id: each.names for each in mapped}
    for each in mapped:
        names |= _names_by_id(each.fields)
    return names


def _column(field: pa.Field, schema: Any, old_names: Mapping[int, list[str]]) -> LakeColumn:
    id = int(field.metadata[b"PARQUET:field_id"])
    default = schema.find_field(id).initial_default
    return LakeColumn(
        field,
        tuple(old_names.get(id, [field.name])),
        id,
        tuple(_column(inner, schema, old_names) for inner in inner_fields(field.type)),
        None if default is None else _array_of(default, field.type),
    )


def _array_of(value: Any, kind: pa.DataType) -> pa.Array:
    return pa.array([getattr(value, "bytes", value)], kind)  # A UUID is stored as its bytes.


def _range(
    data: Any,
    schema: Any,
    columns: Mapping[Path, LakeColumn],
    partitions: Mapping[Path, pa.Array],
    path: Path,
) -> Range | None:
    id = columns[path].id
    kind = schema.find_type(id)
    stored: list[Any] = [(bounds or {}).get(id) for bounds in (data.lower_bounds, data.upper_bounds)]
    if None in stored or not kind.is_primitive:
        value = partitions[path][0].as_py() if path in partitions else None
        return range_of(value, value)
    try:
        ends: list[Any] = [from_bytes(kind, end) for end in stored]
    except Exception:  # A bound that was written for an earlier, narrower type.
        return None
    least, greatest = ends
    if isinstance(kind, types.DateType):
        return Range(Moment(least * DAY, False), Moment(greatest * DAY, False))
    if isinstance(kind, types.TimestampType | types.TimestamptzType) and len(stored[0]) == 8:
        has_zone = isinstance(kind, types.TimestamptzType)
        return Range(Moment(least, has_zone), Moment(greatest, has_zone))
    return None if pa.types.is_temporal(columns[path].field.type) else range_of(least, greatest)


def _refuse_unread_deletes(place: str, snapshot: Any, files: "_StoredFiles") -> None:
    for manifest in snapshot.manifests(files) if snapshot else ():
        for entry in (
            manifest.fetch_manifest_entry(files) if manifest.content == ManifestContent.DELETES else ()
        ):
            file = entry.data_file
            if file.content == DataFileContent.EQUALITY_DELETES:
                what = "equality delete files"
            elif file.file_format == FileFormat.PUFFIN:
                what = "deletion vectors"
            elif file.file_format != FileFormat.PARQUET:
                what = f"position delete files in {file.file_format.name}"
            else:
                continue
            raise UsageError(
                f"{place} has {what}, such as {file.file_path}, which beamsketch cannot apply. "
                "It can be read once it has been compacted, as by Spark's rewrite_data_files"
            )


def _position_deletes(path: str) -> pa.Table:
    with storage.open_stored(path, path) as file:
        return pq.ParquetFile(file).read(["file_path", "pos"])


def _deleted_rows(url: str, delete_files: list[str], read: Callable[[str], pa.Table]) -> I64:
    tables = map(read, delete_files)
    return np.concatenate([t["pos"].filter(pc.equal(t["file_path"], url)).to_numpy() for t in tables])


class _StoredFile(iceberg_io.InputFile):
    def __len__(self) -> int:
        return len(storage.content_of(self.location))

    def exists(self) -> bool:
        folder, _, name = self.location.rpartition("/")
        return name in storage.names_in(folder)

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(storage.content_of(self.location))


class _StoredFiles(iceberg_io.FileIO):
    """Has `pyiceberg` read through the same file systems as every other input.

    A table records absolute paths. One that has been copied or moved is read where its metadata now is.
    """

    def __init__(self, location: str, metadata_file: str) -> None:
        super().__init__()
        self._recorded = f"{location.rstrip('/')}/"
        folder = metadata_file.rpartition("/")[0]
        self._actual = folder.removesuffix("metadata") if folder.endswith("/metadata") else self._recorded

    def path_of(self, url: str) -> str:
        if url.startswith(self._recorded):
            url = self._actual + url.removeprefix(self._recorded)
        return re.sub(r"^s3[an]://", "s3://", storage.without_file_scheme(url))

    def new_input(self, location: str) -> _StoredFile:
        return _StoredFile(self.path_of(location))

    def new_output(self, location: str) -> Any:
        raise PermissionError("a table is only read")

    def delete(self, location: Any) -> None:
        raise PermissionError("a table is only read")
