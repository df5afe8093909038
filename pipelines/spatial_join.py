"""Estimate how many pairs of boxes from two tables intersect, without joining the tables.

Both tables hold closed boxes in degrees, in the columns lon_min, lat_min, lon_max and lat_max:

    python pipelines/spatial_join.py counties.csv rivers.csv --output pairs.json

Boxes that share a cell of the grid count as intersecting. Unknown flags go to Beam.
"""

import argparse
import dataclasses
import json
from collections.abc import Sequence

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs

COLUMNS = bs.Columns(lo=["lon_min", "lat_min"], hi=["lon_max", "lat_max"], inclusive=True)


def join_size_as_json(left: bs.Sketch, right: bs.Sketch) -> str:
    return json.dumps(dataclasses.asdict(left.join_size(right)))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("left", help="a file or a glob")
    parser.add_argument("right", help="a file or a glob")
    parser.add_argument("--cells", type=int, default=2**12, help="on each axis of the globe")
    parser.add_argument("--size", default="1MiB", help="of each side's sketch")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", help="a file for the answer, which is otherwise printed")
    args, beam_flags = parser.parse_known_args(argv)

    try:
        globe = bs.Domain(
            lon=bs.FloatAxis(-180, 180, args.cells), lat=bs.FloatAxis(-90, 90, args.cells)
        )
        template = bs.JoinSketch(globe, args.size, args.seed)
    except bs.SketchError as error:
        parser.error(str(error))

    # Named, since Beam's default runner begins with a download. A later --runner wins.
    options = PipelineOptions(["--runner=FnApiRunner", *beam_flags])
    with beam.Pipeline(options=options) as pipeline:
        left, right = (
            pipeline
            | f"Read{side}" >> bs.ReadBoxes(files, globe, COLUMNS)
            | f"Sketch{side}" >> bs.BuildSketch.Globally(template)
            for side, files in (("Left", args.left), ("Right", args.right))
        )
        answer = left | "Join" >> beam.Map(join_size_as_json, beam.pvalue.AsSingleton(right))
        if args.output:
            _ = answer | "Write" >> beam.io.WriteToText(args.output, shard_name_template="")
        else:
            _ = answer | "Print" >> beam.Map(print)


if __name__ == "__main__":
    main()
