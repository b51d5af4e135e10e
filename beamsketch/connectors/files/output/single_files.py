"""Writes a bounded PCollection to single files: all workers sort, and one merges and writes."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa

from beamsketch.connectors.files.output import external_sort
from beamsketch.connectors.files.output.columns import checked_batch, count_results
from beamsketch.connectors.files.output.external_sort import SortedRun, merge_runs, sort_run
from beamsketch.connectors.files.output.folder import StagedFolder
from beamsketch.connectors.files.output.formats import FileTarget
from beamsketch.connectors.files.output.order import CompactForm, compact, in_order
from beamsketch.connectors.files.output.staging import StagedFile
from beamsketch.connectors.files.output.writers import publish, staging, write_files
from beamsketch.transforms.local_shuffle import LocalStore, local_store, temporary_store
from beamsketch.transforms.shuffle import in_global_window


class WriteSingleFiles(beam.PTransform):
    """Sorts once for all the files. With `pass_on`, it gives the sorted rows once the files are written.

    It publishes each `FileTarget` itself, and leaves a `StagedFile` to whoever began it. `if_empty` is the
    batch to write if none comes, or None where one is sure to. Each of the `folders` gets one part, and is
    paired with whether to publish it.
    """

    def __init__(
        self,
        files: Sequence[FileTarget | StagedFile],
        if_empty: pa.RecordBatch | None,
        *,
        pass_on: bool,
        folders: Sequence[tuple[StagedFolder, bool]] = (),
        footer: Mapping[bytes, bytes] | None = None,
    ) -> None:
        super().__init__()
        self._footer = footer
        self._files = files
        self._folders = folders
        self._if_empty = if_empty
        self._pass_on = pass_on

    def expand(self, batches: Any) -> Any:
        store = local_store(batches.pipeline)
        runs = batches | "Sort" >> beam.ParDo(_SortRuns(store)).with_output_types(tuple[int, Any])
        write = _MergeAndWrite(self._files, self._folders, self._if_empty, self._pass_on, store, self._footer)
        gathered = gather(runs, even_if_empty=self._if_empty is not None)
        return gathered | "Write" >> beam.ParDo(write).with_output_types(Any)


def gather(pairs: Any, *, even_if_empty: bool) -> Any:
    """Brings pairs with the key 0 to one worker.

    To make sure that one is called, a None may be among them.
    """
    if even_if_empty:
        marker = beam.Create([(0, None)], reshuffle=False).with_output_types(tuple[int, Any])
        pairs = (pairs, pairs.pipeline | "EvenIfEmpty" >> marker) | beam.Flatten()
    return pairs | beam.GroupByKey()


class _SortRuns(beam.DoFn):
    def __init__(self, store: LocalStore | None) -> None:
        self._store = store

    def start_bundle(self) -> None:
        self._held: list[tuple[CompactForm, pa.Table]] = []
        self._bytes = 0

    def process(self, element: Any) -> Iterator[Any]:
        batch = checked_batch(element)
        count_results(batch)
        self._held.append(compact(batch))
        # A table costs about 4 KB of objects, however few its rows.
        self._bytes += self._held[-1][1].nbytes + 4096
        if self._bytes >= external_sort.RUN_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        held = self._held
        self.start_bundle()
        return in_global_window([(0, sort_run(held, self._store))] if held else [])


class _MergeAndWrite(beam.DoFn):
    def __init__(
        self,
        files: Sequence[FileTarget | StagedFile],
        folders: Sequence[tuple[StagedFolder, bool]],
        if_empty: pa.RecordBatch | None,
        pass_on: bool,
        store: LocalStore | None,
        footer: Mapping[bytes, bytes] | None,
    ) -> None:
        self._footer = footer
        self._targets = [file for file in files if isinstance(file, FileTarget)]
        self._folders = folders
        self._staged = [file for file in files if isinstance(file, StagedFile)]
        self._if_empty = if_empty
        self._pass_on = pass_on
        self._store = store

    def process(self, gathered: tuple[int, Iterable[SortedRun | None]]) -> Iterator[pa.RecordBatch]:
        with contextlib.ExitStack() as stack:
            store = self._store or stack.enter_context(temporary_store())
            runs = [run.stored(store) for run in gathered[1] if run is not None]
            form, pieces = merge_runs(runs, store) if runs else in_order([self._if_empty])
            stack.enter_context(contextlib.closing(pieces))
            own = stack.enter_context(staging(self._targets)) if self._targets else []
            parts = [folder.begin_part(make_folder=publishes) for folder, publishes in self._folders]
            if not (files := [*self._staged, *own, *parts]):
                yield from form.for_services(pieces)
                return
            kept: list[bytes] = []
            write_files(
                files, form.schema, _keeping(pieces, store, kept) if self._pass_on else pieces, self._footer
            )
            publish(own, {})
            for (folder, publishes), part in zip(self._folders, parts, strict=True):
                folder.finish([part.path], publishes=publishes)
            if self._pass_on:
                yield from form.for_services(map(store.take, kept))


def _keeping(
    pieces: Iterable[pa.RecordBatch], store: LocalStore, kept: list[bytes]
) -> Iterator[pa.RecordBatch]:
    for piece in pieces:
        owned = pa.concat_batches([piece])  # A slice would be pickled with all of its parent.
        kept.append(store.put(owned, owned.get_total_buffer_size()))
        yield piece
