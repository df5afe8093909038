"""Estimate how many pairs of boxes from two tables intersect, without joining the tables.

Both tables hold closed boxes in degrees, in the columns lon_min, lat_min, lon_max and lat_max:

    python -m pipelines.spatial_join counties.csv rivers.csv --output pairs.json

Boxes that share a cell of the grid count as intersecting.
"""

import dataclasses
import json
from collections.abc import Sequence

import apache_beam as beam

import beam_sketches as bs
from pipelines import launch

COLUMNS = bs.Columns(lo=["lon_min", "lat_min"], hi=["lon_max", "lat_max"], inclusive=True)


def join_size_as_json(left: bs.JoinSketch, right: bs.JoinSketch) -> str:
    return json.dumps(dataclasses.asdict(left.join_size(right)))


def main(argv: Sequence[str] | None = None) -> None:
    parser = launch.make_parser(__doc__)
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

    with launch.make_pipeline(beam_flags) as pipeline:
        left, right = (
            pipeline
            | f"Read{side}" >> bs.ReadBoxes(files, globe, COLUMNS)
            | f"Sketch{side}" >> bs.BuildSketch.Globally(template)
            for side, files in (("Left", args.left), ("Right", args.right))
        )
        answer = left | "Join" >> beam.Map(join_size_as_json, beam.pvalue.AsSingleton(right))
        _ = answer | launch.write_lines(args.output)


if __name__ == "__main__":
    main()
