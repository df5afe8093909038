"""Dataflow's job graph, built by a dry run. Nothing here reaches Dataflow."""

import re
import socket
import sys

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import SlidingWindows

import beam_sketches as bs
from tests.runners import support

pytestmark = support.only_under("dataflow")

FLAGS = [
    "--dry_run=true",
    "--runner=DataflowRunner",
    "--project=example",
    "--region=us-central1",
    "--job_name=flights",
    "--temp_location=gs://example/tmp",
    "--sdk_location=container",
    "--sdk_container_image=example/beam-sketches:1",
]


@pytest.fixture
def attempts(monkeypatch):
    """Refuses and lists each socket, name look-up and search for credentials.

    The list matters, since Beam swallows some errors and goes on.
    """
    import google.auth
    import grpc
    from apache_beam.internal.gcp import auth

    # Loaded now, because urllib3 opens a socket on import to see whether IPv6 works.
    from apache_beam.runners.dataflow.internal import apiclient  # noqa: F401

    seen, watching = [], True

    def refuse(what):
        seen.append(what)
        raise AssertionError(f"building the graph called {what}")

    def audit(event, _):
        if watching and event.startswith("socket.") and event != "socket.gethostname":
            refuse(event)

    # gRPC opens its sockets in C, out of the audit hook's sight.
    for owner, name in [
        (google.auth, "default"),
        (auth._Credentials, "get_service_credentials"),
        (grpc, "secure_channel"),
        (grpc, "insecure_channel"),
    ]:
        monkeypatch.setattr(owner, name, lambda *_, name=name, **__: refuse(name))
    sys.addaudithook(audit)
    yield seen
    watching = False


def batch_job(pipeline):
    template = support.template()
    boxes, _ = pipeline | bs.ReadBoxes(
        "gs://example/flights/*.csv", template, support.BY_ORIGIN, dead_letters=True
    )
    today = boxes | bs.BuildSketch.PerKey(template, fanout=4)
    before = pipeline | bs.ReadSketches("gs://example/before/")
    sketches = (today, before) | bs.MergeSketches.PerKey()
    sketches | bs.WriteSketches("gs://example/after/")
    sketches | bs.RangeSum(pipeline | "Queries" >> beam.Create([("week", 0, 10_080)]))
    sketches | bs.PointQuery([720])
    sketches | bs.TopWavelets(5)


def as_flight(second):
    return "JFK", bs.Box(0, 60)


def as_query(second):
    return "JFK", (str(second), 0, 30)


def streaming_job(pipeline):
    template = support.template()
    ticks = pipeline | PeriodicImpulse(start_timestamp=0)
    events = ticks | beam.Map(as_flight)
    sketches, _ = events | bs.BuildSketch.PerKey(
        template, window=SlidingWindows(3600, 300), fanout=4, dead_letters=True
    )
    sketches | bs.RangeSum([("hour", 0, 60)])
    sketches | bs.CompareSketches()
    sketches | bs.WriteSketches("gs://example/windows/")
    events | bs.RunningSketch(template, ticks | beam.Map(as_query), expire_after=86_400)


JOBS = pytest.mark.parametrize(("build", "streaming"), [(batch_job, False), (streaming_job, True)])


def dry_run(build, streaming):
    pipeline = beam.Pipeline(options=PipelineOptions(FLAGS + ["--streaming"] * streaming))
    build(pipeline)
    pipeline.run()
    return pipeline.runner.job


def step_names(job):
    return sorted(step.unique_name for step in job.proto_pipeline.components.transforms.values())


@JOBS
def test_the_job_graph_builds_without_credentials_or_sockets(attempts, build, streaming):
    job = dry_run(build, streaming)
    assert attempts == []
    assert job.proto.type_.name == ("JOB_TYPE_STREAMING" if streaming else "JOB_TYPE_BATCH")
    steps = job.proto_pipeline.components.transforms.values()
    # Dataflow combines before the shuffle only where it sees this.
    assert any(
        step.spec.urn == "beam:transform:combine_per_key:v1"
        for step in steps
        if step.unique_name.startswith("BuildSketch.PerKey/")
    )


@JOBS
def test_step_names_hold_nothing_that_would_break_a_job_update(attempts, build, streaming):
    names = step_names(dry_run(build, streaming))
    assert names == step_names(dry_run(build, streaming))
    # Beam's own steps are named after lambdas in its core.py.
    unstable = re.compile(r"<lambda at (?!core\.py)|0x[0-9a-f]{6}")
    assert [name for name in names if unstable.search(name)] == []


def test_the_watch_notices_a_socket(attempts):
    with pytest.raises(AssertionError):
        socket.socket()
    assert attempts == ["socket.__new__"]
