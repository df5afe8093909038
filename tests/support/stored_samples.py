"""The recipes of the stored samples. Run as a module, it writes those that are missing."""

from datetime import timedelta
from pathlib import Path

import numpy as np

import beam_sketches as bs
from beam_sketches.sketches.loading import sketch_classes
from tests.support.every_sketch import LINEAR

FOLDER = Path(__file__).parent.parent / "stored"

AXES = {
    "id": bs.IntAxis(-1000, 999_000),
    "lon": bs.FloatAxis(-180, 180, 1000),
    "at": bs.TimeAxis("2013-01-01", "2013-01-02", timedelta(minutes=7)),
    "label": bs.CategoryAxis(50),
    "huge": bs.IntAxis(0, 2**62),
    "tiny": bs.IntAxis(0, 37),
}

# Name: kind, axes, size, options. Every kind also gets a plain sample on its fewest axes.
RECIPES = {
    "wavelet-exact": ("wavelet", "tiny label", "16KiB", {}),
    "wavelet-huge": ("wavelet", "huge", "128KiB", {}),
    "wavelet-2": ("wavelet", "id lon", "256KiB", {}),
    "wavelet-3": ("wavelet", "lon at tiny", "64KiB", {}),
    "wavelet-4": ("wavelet", "lon at tiny label", "64KiB", {}),
    "wavelet-search": ("wavelet", "id lon", "64KiB", {"search": True}),
    "gaussian_cube-3": ("gaussian_cube", "lon at tiny", 1000, {}),
    "gaussian_cube-independent": ("gaussian_cube", "huge at", 1000, {"independence": 4}),
    "rectangle_count-3": ("rectangle_count", "huge lon at", "16KiB", {}),
    "rectangle_count-search": ("rectangle_count", "id lon", "64KiB", {"search": True}),
    "ams-3": ("ams", "huge lon label", 1000, {"groups": 3}),
    "ams-bch3": ("ams", "id lon", 1000, {"generator": "bch3"}),
    "ams-bch5": ("ams", "id lon", 1000, {"generator": "bch5"}),
    "ams-rm7": ("ams", "id lon", 1000, {"generator": "rm7"}),
    "cauchy-huge": ("cauchy", "huge", 1000, {}),
    "independence-3": ("independence", "label at tiny", "4KiB", {"groups": 3}),
    "join-2": ("join", "lon at", "64KiB", {}),
    "moment-2": ("moment", "id lon", "128KiB", {}),
    "moment-exact": ("moment", "tiny label", "64KiB", {}),
} | {
    kind: (kind, " ".join(list(AXES)[: cls._axis_counts[0]]), "64KiB", {})
    for kind, cls in LINEAR.items()
}


# A digest's entries depend on how it was compressed, so these are checked by their bounds.
# Name: axes, size, events.
DIGESTS = {
    "events": ("huge lon at label", "16KiB", 120),
    "lumps": ("huge lon at label", "1KiB", 120),
    "tiles": ("id", "2KiB", 3000),
    "tiles-2": ("lon tiny", "2KiB", 3000),
    "steps": ("id", "16KiB", 3000),
    "stretches": ("id", "2KiB", 6000),
}


def events(names, count):
    """Boxes made by arithmetic alone, since a library's random stream may change."""
    step = np.arange(1, count + 1)
    at = np.datetime64("2013-01-01T00:00:00") + step * 7919 % 80_000
    ends = {
        "id": (ids := step * 104_729 % 990_000 - 1000, ids + step * 131 % 5000 + 1),
        "lon": (lon := step * 3701 % 34_000 / 100 - 180, lon + step % 17 + 0.36),
        "at": (at, at + step * 97 % 5000 + 1),
        "label": (labels := np.array([f"é{n % 9}" for n in step]), labels),
        "huge": (huge := step * (2**55 + 12_345), huge + step**3),
        "tiny": (step % 30, step % 30 + step % 7 + 1),
    }
    lo, hi = ({name: ends[name][end] for name in names} for end in (0, 1))
    return bs.Boxes(lo, hi, step % 7 - 2)


def build(name, full, count=12):
    kind, axes, size, options = RECIPES[name]
    domain = bs.Domain(**{axis: AXES[axis] for axis in axes.split()})
    sketch = sketch_classes()[kind](domain, size, 2**63 + 11, **options)
    sketch.update(events(domain.names, count))
    return sketch.materialize() if full else sketch


def build_sample(name, form):
    """A "mixed" sample has been scaled, and has boxes beside its changes."""
    if form in ("counters", "events"):
        return build(name, form == "counters")
    sketch = build(name, False, 100)
    return (sketch / 4).update(events(sketch.domain.names, 3)) if form == "mixed" else sketch


def digest_events(name):
    axes, _, count = DIGESTS[name]
    boxes = events(axes.split(), count)
    return bs.Boxes(boxes.lo, boxes.hi, boxes.weight + (3 if axes == "id" else 2.1))


def build_digest(name):
    axes, size, _ = DIGESTS[name]
    domain = bs.Domain(**{axis: AXES[axis] for axis in axes.split()})
    return bs.BoxDigest(domain, size).update(digest_events(name))


def samples():
    """Each sample's file name, recipe and form. Exact stages look alike, so few are kept."""
    for name in RECIPES:
        yield f"{name}.counters.sketch", name, "counters"
    for name in ("wavelet-4", "gaussian_cube-independent"):
        yield f"{name}.events.sketch", name, "events"
    for name in ("wavelet", "wavelet-huge", "cauchy"):
        yield f"{name}.changes.sketch", name, "changes"
    yield "wavelet.mixed.sketch", "wavelet", "mixed"


def write_missing(file, sketch):
    """Store a sample in the folder of the version that it is written in, unless it is there."""
    version = int.from_bytes(sketch.to_bytes()[8:10], "little")
    if not (path := FOLDER / f"v{version}" / file).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        sketch.save(path)


if __name__ == "__main__":
    for file, name, form in samples():
        write_missing(file, build_sample(name, form))
    for name in DIGESTS:
        write_missing(f"box_digest/{name}.sketch", build_digest(name))
