import gc
import os
import pickle
import resource
import signal
import weakref

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

from beamsketch._errors import DataError
from beamsketch.transforms import local_shuffle
from beamsketch.transforms.local_shuffle import local_store


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(local_shuffle, "MEMORY_BUDGET", 1000)


def new_pipeline(*flags):
    return beam.Pipeline(FnApiRunner(), PipelineOptions(list(flags)))


def test_values_stay_in_memory_up_to_the_budget_and_go_to_files_beyond():
    pipeline = new_pipeline()
    store = local_store(pipeline)
    assert local_store(pipeline) is store
    copy = pickle.loads(pickle.dumps(store))
    first, second = np.arange(100), {"a": np.arange(9000)[::2], "b": np.ones(7), "c": pa.array(["x", None])}
    held, spilled = store.put(first, 800), copy.put(second, 800)
    assert len(os.listdir(store.folder)) == 1
    assert max(len(held), len(spilled)) < 100
    assert copy.take(held) is first
    back = store.take(spilled)
    assert [list(back[name]) for name in back] == [list(value) for value in second.values()]
    assert back["b"].flags.writeable
    store.put(first, 800)
    assert os.listdir(store.folder) == []


def test_only_a_runner_that_runs_each_bundle_once_in_this_machine_has_a_store():
    assert local_store(beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([]))) is None
    assert local_store(new_pipeline("--direct_runner_bundle_repeat=1")) is None


def shuffled_sums(pipeline, store):
    return (
        pipeline
        | beam.Create(range(6))
        | beam.Map(lambda n: (n % 2, store.put(np.full(50, n), 400)))
        | beam.GroupByKey()
        | beam.MapTuple(lambda key, held: (key, sum(int(store.take(each).sum()) for each in held)))
    )


@pytest.mark.parametrize("mode", ["in_memory", "multi_processing"])
def test_references_cross_a_shuffle_and_leave_no_files(mode):
    with new_pipeline(f"--direct_running_mode={mode}", "--direct_num_workers=2") as pipeline:
        store = local_store(pipeline)
        assert_that(shuffled_sums(pipeline, store), equal_to([(0, 300), (1, 450)]))
    assert not os.path.exists(store.folder)


def test_a_pipeline_can_run_twice():
    with new_pipeline() as pipeline:
        assert_that(shuffled_sums(pipeline, local_store(pipeline)), equal_to([(0, 300), (1, 450)]))
    assert pipeline.run().wait_until_finish() == "DONE"


def test_a_failed_run_leaves_no_files():
    pipeline = new_pipeline()
    store = local_store(pipeline)
    pipeline | beam.Create([1]) | beam.Map(lambda _: len(store.put(b"x", 5000)) / 0)
    with pytest.raises(Exception, match="division by zero"):
        pipeline.run()
    assert not os.path.exists(store.folder)


def test_a_collected_pipeline_frees_its_memory_and_files():
    pipeline = new_pipeline()
    store = local_store(pipeline)
    value = np.arange(3)
    alive = weakref.ref(value)
    store.put(value, 24)
    store.put(b"x", 5000)
    del pipeline, value
    gc.collect()
    assert alive() is None
    assert not os.path.exists(store.folder)


def test_a_full_disk_names_the_setting_that_moves_the_files():
    pipeline = new_pipeline()
    store = local_store(pipeline)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(DataError, match=r"File too large\. TMPDIR sets the place"):
            store.put(np.zeros(9000), 72000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert os.listdir(store.folder) == []
