"""The flights, a plain-library answer and a sink, shared by the tests on real runners."""

import functools
import os
import pickle
import uuid
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow.csv
import pytest

import beam_sketches as bs

FLIGHTS = Path(__file__).parents[2] / "pipelines" / "data" / "flights_january.csv.gz"
DOMAIN = bs.Domain(minute=bs.IntAxis(0, 46_000))
BY_ORIGIN = {"lo": "start", "hi": "end", "key": "origin"}


def only_under(target):
    """Skip unless `make test-<target>` is running. There, a missing runner is a failure."""
    elsewhere = os.environ.get("RUNNER_TESTS") != target
    return pytest.mark.skipif(elsewhere, reason=f"run by `make test-{target}`")


def template(kind="WaveletSketch"):
    """Small enough that a few thousand flights turn held events into counters."""
    return getattr(bs, kind)(DOMAIN, size="4KiB", seed=3)


@functools.cache
def flights():
    return pyarrow.csv.read_csv(FLIGHTS).sort_by("start")


def batches(table, rows):
    """Copies, since a pickled slice drags its whole table along."""
    cuts = range(rows, len(table), rows)
    return [table.take(part).to_batches()[0] for part in np.split(np.arange(len(table)), cuts)]


def write_shards(folder, count):
    """Deal the flights into several files, and return their glob."""
    folder.mkdir()
    for shard in range(count):
        rows = flights().take(np.arange(shard, len(flights()), count))
        pyarrow.csv.write_csv(rows, folder / f"{shard}.csv")
    return str(folder / "*.csv")


def sketch_locally(empty, table):
    return empty.copy().update(table["start"].to_numpy(), table["end"].to_numpy())


def sketch_locally_by_origin(empty, table):
    origins = table["origin"].to_numpy()
    return {key: sketch_locally(empty, table.filter(origins == key)) for key in set(origins)}


def assert_same_counters(found, expected):
    """Compare two dicts of sketches: bit for bit, but Gaussian sums to rounding."""
    assert found.keys() == expected.keys()
    for key, sketch in expected.items():
        assert sketch.counters.any()
        slack = 1e-9 * np.abs(sketch.counters).max() if sketch.kind == "gaussian_cube" else 0
        np.testing.assert_allclose(found[key].counters, sketch.counters, rtol=0, atol=slack)


def record(value, folder):
    """Leave a value where the test can read it, from any process. Repeats are kept."""
    Path(folder).mkdir(exist_ok=True)
    Path(folder, uuid.uuid4().hex).write_bytes(pickle.dumps(value))


def record_with_window(value, folder, window=beam.DoFn.WindowParam):
    record((window, value), folder)


def recorded(folder):
    return [pickle.loads(path.read_bytes()) for path in Path(folder).iterdir()]


def as_dict(pairs):
    """A dict of pairs whose keys must not repeat."""
    assert len(dict(pairs)) == len(pairs)
    return dict(pairs)
