"""Graphs whose step labels and coder classes a runner compares when it updates a job."""

import apache_beam as beam
from apache_beam.pipeline import PipelineVisitor
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, SlidingWindows

import beam_sketches as bs
from beam_sketches import yaml
from beam_sketches.cli.build import inputs
from beam_sketches.cli.flags.arguments import Parser
from beam_sketches.cli.verbs import build

DOMAIN = bs.Domain(x=bs.IntAxis(0, 1000))
TEMPLATE = bs.WaveletSketch(DOMAIN, "4KiB")


def batch_graph(pipeline, folder):
    (events := folder / "events.csv").write_text("lo,hi,site\n1,5,a\n")
    TEMPLATE.save(stored := folder / "stored.sketch")
    columns = bs.Columns(lo="lo", hi="hi", key="site")
    boxes, _ = pipeline | bs.ReadBoxes(events, DOMAIN, columns, dead_letters=True)
    keyed = boxes | bs.BuildSketch.PerKey(TEMPLATE, fanout=4)
    whole = boxes | "Boxes" >> beam.Values() | bs.BuildSketch.Globally(TEMPLATE)
    keyed | bs.RangeSum([(0, 10)])
    keyed | bs.PointQuery([3])
    keyed | bs.TopWavelets(3)
    keyed | bs.Query(repr)
    keyed | bs.MergeSketches.Globally()
    keyed | bs.WriteSketches(folder / "family")
    (whole, pipeline | bs.ReadSketches(stored)) | bs.CompareSketches()


def streaming_graph(pipeline, folder):
    stream = pipeline | "Stream" >> Stream().add_elements([("a", bs.Box(1, 5))])
    events = stream | "Events" >> beam.Map(tuple).with_output_types(tuple[str, bs.Box])
    queries = stream | "Queries" >> beam.Map(lambda _: ("a", (0, 0, 10)))
    fixed, _ = events | "Fixed" >> bs.BuildSketch.PerKey(
        TEMPLATE, window=FixedWindows(60), dead_letters=True
    )
    events | "Sliding" >> bs.BuildSketch.PerKey(TEMPLATE, window=SlidingWindows(120, 60), fanout=2)
    events | bs.RunningSketch(TEMPLATE, queries)
    fixed | bs.RangeSum([(0, 10)])
    fixed | bs.CompareSketches()
    fixed | bs.WriteSketches(folder / "family")
    fixed | "Hours" >> beam.WindowInto(FixedWindows(3600)) | bs.MergeSketches.PerKey()


def yaml_graph(pipeline, folder):
    (events := folder / "events.csv").write_text("lo,hi,site\n1,5,a\n")
    TEMPLATE.save(stored := folder / "stored.sketch")
    template, errors = TEMPLATE.to_dict(), {"output": "bad"}
    columns = {"lo": "lo", "hi": "hi", "key": "site"}
    read = pipeline | "Read" >> yaml.read_boxes(events, template, columns, error_handling=errors)
    sliding = {"type": "sliding", "size": "2m", "period": "1m"}
    built = read["good"] | "Build" >> yaml.build_sketch(template, window=sliding)
    built | "Query" >> yaml.query_sketch("peak")
    built | "Write" >> yaml.write_sketches(str(folder / "family"))
    built | beam.WindowInto(FixedWindows(3600)) | "Merge" >> yaml.merge_sketches()
    pipeline | "Stored" >> yaml.read_sketches(str(stored))


def late_pieces_graph(pipeline, folder):
    stream = pipeline | "Stream" >> Stream() | "Minutes" >> beam.WindowInto(FixedWindows(60))
    day = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02")), "4KiB")
    early = trigger.AfterWatermark(early=trigger.AfterCount(1), late=trigger.AfterCount(1))
    days = beam.WindowInto(FixedWindows(86_400), early, trigger.AccumulationMode.ACCUMULATING)
    stream | "Early" >> bs.BuildSketch.Globally(
        day, window=days, along="at", longest=60, dead_letters=True
    )
    sliding = SlidingWindows(120, 60)
    stream | "Sliding" >> bs.BuildSketch.Globally(TEMPLATE, window=sliding, stateful=True)


def command_graph(pipeline, folder):
    (events := folder / "events.csv").write_text("lo,hi\n1,5\n")
    build.add_arguments(parser := Parser())
    args = build.parse(parser, [str(events), "--axis", "x=lo..hi", "-o", "unused"])
    with inputs.open_inputs(args) as found:
        pipeline | found.read_boxes(TEMPLATE)


GRAPHS = {
    "batch": batch_graph,
    "streaming": streaming_graph,
    "yaml": yaml_graph,
    "late_pieces": late_pieces_graph,
    "command": command_graph,
}


def is_ours(node):
    """Beam wraps the functions that YAML's transforms are."""
    maker = getattr(node.transform, "_fn", type(node.transform))
    return maker.__module__.startswith("beam_sketches")


def step_labels(pipeline):
    """Every step's full label, down to but not inside Beam's own composites."""
    labels = []

    class Collect(PipelineVisitor):
        def visit_transform(self, node):
            if node.transform is not None and (node.parent.parent is None or is_ours(node.parent)):
                labels.append(node.full_label)

        enter_composite_transform = visit_transform

    pipeline.visit(Collect())
    return sorted(labels)
