"""Estimate how many bases of each chromosome some BED intervals cover, without sorting them.

    python -m pipelines.genome_coverage exons.bed.gz --minus withdrawn.bed --output coverage.jsonl

Each line of the answer is one chromosome's covered bases and its sum of depths. With --minus, the
first is the number of bases where the two inputs' depths differ.
"""

import dataclasses
import json
from collections.abc import Sequence

import apache_beam as beam

import beam_sketches as bs
from pipelines import launch

COLUMNS = bs.Columns(lo="start", hi="end", key="chrom")


def coverage_as_json(chromosome: str, sketch: bs.MomentSketch) -> str:
    answers = {"covered_bases": sketch.union_volume(), "sum_of_depths": sketch.moment(1)}
    fields = {name: dataclasses.asdict(estimate) for name, estimate in answers.items()}
    return json.dumps({"chromosome": chromosome, **fields})


def negate(chromosome: str, sketch: bs.MomentSketch) -> tuple[str, bs.MomentSketch]:
    return chromosome, -sketch


def main(argv: Sequence[str] | None = None) -> None:
    parser = launch.make_parser(__doc__)
    parser.add_argument("intervals", help="a BED file or a glob")
    parser.add_argument("--minus", help="a BED file or a glob of intervals to subtract")
    parser.add_argument("--bases", type=int, default=2**28, help="at least the longest chromosome")
    parser.add_argument("--size", default="4MiB", help="of each chromosome's sketch")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", help="a file for the answer, which is otherwise printed")
    args, beam_flags = parser.parse_known_args(argv)

    try:
        template = bs.MomentSketch(bs.Domain(base=bs.IntAxis(0, args.bases)), args.size, args.seed)
    except bs.SketchError as error:
        parser.error(str(error))

    with launch.make_pipeline(beam_flags) as pipeline:

        def sketches_of(name: str, files: str) -> beam.PCollection:
            boxes = pipeline | f"Read{name}" >> bs.ReadBoxes(files, template, COLUMNS, format="bed")
            return boxes | f"Sketch{name}" >> bs.BuildSketch.PerKey(template)

        sketches = sketches_of("Intervals", args.intervals)
        if args.minus:
            negated = sketches_of("Minus", args.minus) | beam.MapTuple(negate)
            sketches = (sketches, negated) | beam.Flatten() | bs.MergeSketches.PerKey()
        lines = sketches | beam.MapTuple(coverage_as_json)
        _ = lines | launch.write_lines(args.output)


if __name__ == "__main__":
    main()
