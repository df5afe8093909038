"""Sketches a month of flights three ways in one Beam pipeline, and checks the answers.

Each flight is the interval of minutes that it spends under way, so a minute's depth is the number
of flights in the air, and a range sum counts flight-minutes. Each is also a point on an axis of
miles, where a few routes stand out.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import pyarrow.csv

import beam_sketches as bs
from beam_sketches.testing import ExactSketch
from pipelines import launch

FLIGHTS = Path(__file__).parent / "data" / "flights_january.csv.gz"
HOUR, DAY = 60, 24 * 60
NOON = 14 * DAY + 17 * HOUR  # On 15 January in New York.
KINDS = [bs.WaveletSketch, bs.GaussianCube, bs.RectangleCountSketch]


class View(NamedTuple):
    """A way to see flights as events. A question is a sketch's method and its arguments."""

    domain: bs.Domain
    columns: bs.Columns
    questions: dict[str, tuple]


VIEWS = {
    "minutes": View(
        bs.Domain(minute=bs.IntAxis(0, 32 * DAY)),
        bs.Columns(lo="start", hi="end"),
        {
            "Flight-minutes from 8 to 14 January": ("range_sum", 7 * DAY, 14 * DAY),
            "Flight-minutes in the hour after noon on 15 January": ("range_sum", NOON, NOON + HOUR),
            "Flights in the air at noon on 15 January": ("point", NOON),
            "L2 norm of the number in the air": ("l2_norm",),
        },
    ),
    "miles": View(
        bs.Domain(miles=bs.IntAxis(0, 5_000)),
        bs.Columns(lo="distance"),
        {
            "Flights of 1,000 miles or more": ("range_sum", 1_000, 5_000),
            "Flights of exactly 2,475 miles (JFK to Los Angeles)": ("point", 2_475),
        },
    ),
}


def sketch_flights(folder: Path, beam_flags: list[str]) -> None:
    with launch.make_pipeline(beam_flags) as pipeline:
        for name, view in VIEWS.items():
            events = pipeline | f"Read {name}" >> bs.ReadBoxes(FLIGHTS, view.domain, view.columns)
            for kind in KINDS:
                label = f"{name}.{kind.kind}"
                (
                    events
                    | f"Build {label}" >> bs.BuildSketch.Globally(kind(view.domain, size="32KiB"))
                    | f"Write {label}" >> bs.WriteSketches(folder / f"{label}.sketch")
                )


def report(view: View, sketches: list[bs.Sketch], exact: ExactSketch) -> None:
    for question, (verb, *arguments) in view.questions.items():
        truth = getattr(exact, verb)(*arguments).value
        print(f"\n{question}\n  {'':22}{'estimate':>12}{'95% interval':>28}{'exact':>12}")
        for sketch in sketches:
            if hasattr(sketch, verb):
                answer = getattr(sketch, verb)(*arguments)
                interval = f"[{answer.lower:,.0f}, {answer.upper:,.0f}]"
                name = type(sketch).__name__
                print(f"  {name:22}{answer.value:>12,.0f}{interval:>28}{truth:>12,.0f}")


def main(argv: list[str] | None = None) -> None:
    parser = launch.make_parser(__doc__)
    parser.add_argument("--output", type=Path, help="a folder to keep the sketches in")
    arguments, beam_flags = parser.parse_known_args(argv)

    table = pyarrow.csv.read_csv(FLIGHTS)
    print(f"Sketching {len(table):,} flights. The first run also compiles the kernels.", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.output or Path(scratch)
        sketch_flights(folder, beam_flags)
        for name, view in VIEWS.items():
            sketches = [bs.load(folder / f"{name}.{kind.kind}.sketch") for kind in KINDS]
            report(view, sketches, ExactSketch(view.domain).update(view.columns.boxes(table)))
    print(
        "\nEach sketch has 32 KiB. RectangleCountSketch is made for cells that stand out: a busy"
        "\nroute does, a minute among similar minutes does not, and its intervals say so."
    )


if __name__ == "__main__":
    main()
