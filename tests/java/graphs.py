"""Graphs that use every transform, each followed by the shuffles that a user might add."""

from datetime import timedelta
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import trigger
from apache_beam.transforms.environments import ExternalEnvironment
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions, SlidingWindows
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type

import beam_sketches as bs
from beam_sketches.transforms.beam_internals import LOCAL_RUNNER

DOMAIN = bs.Domain(x=bs.IntAxis(0, 1000))
TEMPLATE = bs.WaveletSketch(DOMAIN, "4KiB")
DAY = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02")), "4KiB")
COLUMNS = bs.Columns("lo", "hi", key="site")
GRAPHS = {}


class Site(NamedTuple):
    name: str
    detail: Any


def graph(build):
    GRAPHS[build.__name__] = build
    return build


def built(build, folder):
    pipeline = beam.Pipeline(LOCAL_RUNNER, PipelineOptions([]))
    build(pipeline, folder)
    return pipeline


def as_proto(pipeline):
    """Nothing is run, so nothing listens at the workers' address."""
    return pipeline.to_runner_api(default_environment=ExternalEnvironment("localhost:1"))


def source(p, label="Source", kind=Any, bounded=True):
    elements = (
        p | label >> beam.Impulse() | f"{label} type" >> beam.Map(repr).with_output_types(kind)
    )
    elements.is_bounded = bounded
    return elements


def shuffle(pcoll, label):
    if pcoll.windowing.is_default() and not pcoll.is_bounded:
        pcoll |= f"{label} window" >> beam.WindowInto(FixedWindows(60))
    pcoll | f"{label} reshuffle" >> beam.Reshuffle() | f"{label} read" >> beam.Map(repr)
    groups = (
        pcoll
        | f"{label} pair" >> beam.Map(lambda x: (0, x))
        | f"{label} group" >> beam.GroupByKey()
    )
    groups | f"{label} read groups" >> beam.Map(repr)
    if isinstance(pcoll.element_type, RowTypeConstraint):
        first = named_fields_from_element_type(pcoll.element_type)[0][0]
        pcoll | f"{label} by key" >> beam.GroupBy(first) | f"{label} read keys" >> beam.Map(repr)


def apply_all(pcoll, **transforms):
    for label, transform in transforms.items():
        shuffle(pcoll | label >> transform, label)


def firing(mode, windowfn=None, lateness=600):
    panes = trigger.AfterWatermark(trigger.AfterProcessingTime(5), trigger.AfterCount(1))
    mode = getattr(trigger.AccumulationMode, mode)
    return beam.WindowInto(windowfn or FixedWindows(60), panes, mode, allowed_lateness=lateness)


@graph
def files(p, folder):
    (events := folder / "events.csv").write_text("lo,hi,site\n1,5,a\n")
    TEMPLATE.save(stored := folder / "stored.sketch")
    boxes, bad = p | bs.ReadBoxes(events, DOMAIN, COLUMNS, dead_letters=True)
    shuffle(boxes, "boxes")
    shuffle(bad, "bad rows")
    apply_all(bad, plain=bs.PlainRows())
    apply_all(boxes | bs.BuildSketch.PerKey(TEMPLATE), write=bs.WriteSketches(folder / "family"))
    apply_all(p | bs.ReadSketches(stored), read=bs.RangeSum([(0, 5)]))


def _builds(events):
    sketches, rejected = events | bs.BuildSketch.PerKey(
        TEMPLATE, columns=COLUMNS, window=FixedWindows(60), dead_letters=True
    )
    shuffle(rejected, "rejected")
    apply_all(rejected, letters=bs.PlainRows())
    apply_all(sketches, plain=bs.PlainRows(), merge=bs.MergeSketches(fanout=2))
    apply_all(sketches, table=bs.WriteSketchTable("calls", keys=["site"], shards=2))
    variants = {
        "sliding": {"window": SlidingWindows(120, 60), "fanout": 2},
        "sessions": {"window": Sessions(60)},
        "stateful": {"window": FixedWindows(60), "stateful": True},
    }
    for name, options in variants.items():
        apply_all(events, **{name: bs.BuildSketch.PerKey(TEMPLATE, columns=COLUMNS, **options)})
    _days(events, FixedWindows(86_400))


def _days(events, days):
    build = bs.BuildSketch.PerKey(DAY, columns=COLUMNS, window=days, along="at", longest=3600)
    apply_all(
        events | "days" >> build,
        compare=bs.CompareSketches(),
        profile=bs.MergeSketches.Globally(),
        hours=bs.RangePeak(every=timedelta(hours=1)),
    )


@graph
def batch_builds(p, folder):
    _builds(events := source(p))
    apply_all(events, whole=bs.BuildSketch.Globally(TEMPLATE))


@graph
def stream_builds(p, folder):
    _builds(source(p, bounded=False))


@graph
def keys_that_are_rows(p, folder):
    events = source(p, kind=tuple[Site, bs.Box])
    apply_all(
        events | bs.BuildSketch.PerKey(TEMPLATE), merge=bs.MergeSketches(), sums=bs.RangeSum()
    )


@graph
def queries(p, folder):
    events = source(p)
    apply_all(
        events | bs.BuildSketch.PerKey(TEMPLATE, columns=COLUMNS),
        sums=bs.RangeSum({"a": (0, 5), 1: (0, 9)}, unit="real"),
        side=bs.RangeSum(source(p, "Queries")),
        points=bs.PointQuery([3]),
        means=bs.RangeMean(),
        peaks=bs.RangePeak(),
        quantiles=bs.RangeQuantiles(0.5),
        top=bs.TopWavelets(3),
        anything=bs.Query(repr),
    )
    counts = bs.RectangleCountSketch(DOMAIN, "16KiB")
    apply_all(
        events | "Counts" >> bs.BuildSketch.PerKey(counts, columns=COLUMNS),
        hits=bs.HeavyHitters(0.5),
    )
    typed = source(p, "Typed", tuple[str, bs.Box]) | "Named" >> bs.BuildSketch.PerKey(TEMPLATE)
    apply_all(typed, portable=bs.RangeSum([(0, 5)]))


@graph
def grouping_by_several_fields(p, folder):
    rows = source(p) | bs.BuildSketch.PerKey(TEMPLATE, columns=COLUMNS) | bs.RangeSum([(0, 5)])
    total = beam.GroupBy("key", "query_id").aggregate_field("value", sum, "total")
    rows | bs.PlainRows() | total | beam.Map(repr)


@graph
def panes(p, folder):
    events = source(p, bounded=False)

    def build(name, window):
        return events | name >> bs.BuildSketch.PerKey(TEMPLATE, columns=COLUMNS, window=window)

    growing = build("growing", firing("ACCUMULATING"))
    parts = build("parts", firing("DISCARDING"))
    both = (growing, parts) | beam.Flatten()
    apply_all(both, compare=bs.CompareSketches(), merge=bs.MergeSketches.Globally())
    apply_all(both, write=bs.WriteSketches(folder), table=bs.WriteSketchTable(folder))
    hours = build("sliding", SlidingWindows(120, 60)) | beam.WindowInto(FixedWindows(3600))
    apply_all(hours, hourly=bs.MergeSketches.PerKey(), changes=bs.CompareSketches())
    apply_all(
        build("all", firing("DISCARDING", GlobalWindows(), 0)), totals=bs.WriteSketches(folder)
    )


@graph
def running(p, folder):
    for name, kind in {"untyped": Any, "typed": tuple[str, Any]}.items():
        events, asked = (source(p, f"{name} {role}", kind, False) for role in ("events", "queries"))
        answers, rejected = events | name >> bs.RunningSketch(TEMPLATE, asked, dead_letters=True)
        shuffle(answers, f"{name} answers")
        shuffle(rejected, f"{name} rejected")


@graph
def sessions(p, folder):
    fields = {"id": "call", "time": "at", "end": {"kind": "stop"}, "timeout": 7200}
    days = {"window": FixedWindows(86_400), "along": "at"}
    for name, bounded in {"batch": True, "stream": False}.items():
        records = source(p, f"{name} records", bounded=bounded)
        track = bs.TrackSessions(**fields, key="site", delay=30, dead_letters=True)
        keyed, rejected = records | f"{name} keyed" >> track
        shuffle(keyed, f"{name} ranges")
        shuffle(rejected, f"{name} rejected")
        apply_all(keyed, **{f"{name} sites": bs.BuildSketch.PerKey(DAY, **days)})
        whole = records | f"{name} whole" >> bs.TrackSessions(**fields)
        apply_all(whole, **{f"{name} all": bs.BuildSketch.Globally(DAY, **days)})


@graph
def sampling(p, folder):
    apply_all(source(p), moment=bs.SampledMoment(DOMAIN, k=2))
    hashes = bs.variates.RandomWalkHash((100, 100), copies=2, width=4)
    apply_all(source(p, "Points"), hashes=bs.HashPoints(hashes))


def a_row_with_an_any_field(p, folder):
    """What Java runners fail on, to show that the check can fail."""
    shuffle(source(p, kind=RowTypeConstraint.from_fields([("key", Any)])), "rows")


def local_days(p, folder):
    """Java runners know only Beam's own WindowFns."""
    _days(source(p), bs.LocalDays("Europe/Paris"))
