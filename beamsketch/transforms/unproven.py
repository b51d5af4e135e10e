"""Counts the top lists that are not proven, where answers become result rows."""

import apache_beam as beam

from beamsketch._engine.states import MetricName
from beamsketch._engine.unproven import counters_for
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch.sketches.table import Answers


def count_unproven(metric: MetricName, answers: Answers) -> None:
    for name, lists in counters_for(metric, answers.unproven.values()).items():
        beam.metrics.Metrics.counter(NAMESPACE, name).inc(lists)
