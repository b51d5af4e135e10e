"""Writes a bounded PCollection to a folder: each batch is sorted and written by the worker that has it."""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch.connectors.files.output.columns import checked_batch, count_results
from beamsketch.connectors.files.output.external_sort import SortedRun, merge_runs, sort_run
from beamsketch.connectors.files.output.folder import StagedFolder
from beamsketch.connectors.files.output.order import CompactForm, compact, concatenate
from beamsketch.connectors.files.output.single_files import gather
from beamsketch.connectors.files.output.writers import write_files
from beamsketch.connectors.files.sketches.origin import PART_KEY, RowDigest, sketch_file_metadata
from beamsketch.transforms.local_shuffle import LocalStore, local_store, temporary_store


class _WrittenPart(NamedTuple):
    form: CompactForm
    first_row: pa.Table
    path: str | None
    """None for a batch with no rows."""


class _FolderIdentity(NamedTuple):
    rows: str
    """The digest of all the rows, as a single file of them would have it."""
    folder: str
    """A digest of those rows and of how they are cut into parts."""


class WriteFolder(beam.PTransform):
    """`if_empty` is the batch to write if none comes, or None where one is sure to.

    Each part of a folder of sketches stores the digest of all the folder's rows, so those parts wait for it.
    """

    def __init__(
        self,
        folder: StagedFolder,
        if_empty: pa.RecordBatch | None,
        *,
        may_be_sketches: bool,
        publishes: bool,
        counts_rows: bool,
        footer: Mapping[bytes, bytes] | None = None,
    ) -> None:
        super().__init__()
        self._writer = _PartWriter(folder, publishes, counts_rows, footer)
        self._if_empty = if_empty
        self._may_be_sketches = may_be_sketches

    def expand(self, batches: Any) -> Any:
        pair = tuple[int, Any]
        if self._may_be_sketches:
            store = local_store(batches.pipeline)
            split = batches | "Hold" >> beam.FlatMap(_hold, store).with_outputs("checksums", main="held")
            split.held.element_type, split.checksums.element_type = Any, beam.typehints.Tuple[int, Any]
            identify = beam.Map(_identify, store).with_output_types(Any)
            identity = split.checksums | "GatherChecksums" >> beam.GroupByKey() | "Identify" >> identify
            write = beam.Map(self._writer.write_held, store, beam.pvalue.AsList(identity))
            parts = split.held | "Write" >> write.with_output_types(pair)
        else:
            parts = batches | "Write" >> beam.Map(self._writer.write).with_output_types(pair)
        gathered = gather(parts, even_if_empty=self._if_empty is not None)
        return gathered | "Finish" >> beam.Map(self._writer.finish, self._if_empty)


class _PartWriter:
    def __init__(
        self, folder: StagedFolder, publishes: bool, counts_rows: bool, footer: Mapping[bytes, bytes] | None
    ) -> None:
        self._footer = footer
        self._folder = folder
        self._publishes = publishes
        self._counts_rows = counts_rows

    def write_held(self, held: Any, store: LocalStore | None, identities: list[Any]) -> tuple[int, Any]:
        name, batch = held
        batch = store.take(batch) if store else batch
        if name is None:
            return self.write(batch)
        part = json.dumps({"folder": identities[0].folder, "part": name}).encode()
        return self.write(batch, {**sketch_file_metadata(batch.schema, identities[0].rows), PART_KEY: part})

    def write(self, element: Any, metadata: Any = None) -> tuple[int, Any]:
        batch = checked_batch(element)
        if self._counts_rows:
            count_results(batch)
        form, table = compact(batch)
        order, path = form.sort_order(table), None
        if batch.num_rows:
            path = self._write_part(form, form.pieces([table.take(order)]), metadata)
        return 0, _WrittenPart(form, form.sort_columns(table, order[:1]), path)

    def finish(self, gathered: Any, if_empty: Any) -> None:
        """Numbers the parts in the order of their first rows."""
        parts = [part for part in gathered[1] if part is not None]
        if written := [part for part in parts if part.path is not None]:
            form = CompactForm.union([part.form for part in written])
            first_rows = concatenate([form.renumber(part.first_row, part.form) for part in written])
            paths = [written[number].path for number in form.sort_order(first_rows)]
        else:
            paths = [self._write_part(parts[0].form if parts else compact(if_empty)[0], [], None)]
        self._folder.finish(paths, publishes=self._publishes)

    def _write_part(self, form: CompactForm, pieces: Iterable[pa.RecordBatch], metadata: Any) -> str:
        part = self._folder.begin_part(make_folder=self._publishes)
        write_files([part], form.schema, pieces, metadata or self._footer)
        return part.path


def _hold(element: Any, store: Any) -> Iterator[Any]:
    """Sets a batch aside with a name for its part.

    A sorted run of its rows' checksums goes to `_identify`.
    """
    batch, name = checked_batch(element), None
    form, table = compact(batch)
    if form.content == "sketches" and batch.num_rows:
        checksums = pc.binary_slice(table["sketch"], -4, np.iinfo(np.int32).max)
        run = sort_run([(form, table.drop_columns("sketch").append_column("sketch", checksums))], store)
        first = RowDigest("")
        first.update(form.expand(run.first_rows[:1]))
        name = f"{first.hexdigest()}:{batch.num_rows}"
        yield beam.pvalue.TaggedOutput("checksums", (0, (name, run)))
    yield name, store.put(batch, batch.get_total_buffer_size()) if store else batch


def _identify(gathered: Any, shared: Any) -> _FolderIdentity:
    names: list[str] = []
    runs: list[SortedRun] = []
    with contextlib.nullcontext(shared) if shared else temporary_store() as store:
        for name, run in gathered[1]:
            names.append(name)
            runs.append(run.stored(store))
        form, pieces = merge_runs(runs, store)
        digest = RowDigest.of(form.schema)
        for piece in pieces:
            digest.update(piece)
    folder = hashlib.blake2b(repr((digest.hexdigest(), sorted(names))).encode(), digest_size=12)
    return _FolderIdentity(digest.hexdigest(), folder.hexdigest())
