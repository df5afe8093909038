import json
from datetime import timedelta

import pytest

import beam_sketches as bs
from tests.support.every_sketch import CASES, small_sketch

X = {"name": "x", "type": "int", "start": 0, "stop": 9}


@pytest.mark.parametrize("case", CASES)
def test_every_kind_goes_through_json(case):
    template = small_sketch(case[0], case[1], **case[2])
    assert bs.from_dict(json.loads(json.dumps(template.to_dict()))) == template


def test_every_axis_goes_through_json():
    domain = bs.Domain(
        at=bs.TimeAxis("2024-01-01", "2024-01-02", timedelta(milliseconds=1500), epoch="s"),
        x=bs.FloatAxis(step=0.5),
        y=bs.FloatAxis(0, 1, 10),
        label=bs.CategoryAxis(7),
    )
    template = bs.AmsSketch(domain, 1000)
    assert repr(bs.from_dict(json.loads(json.dumps(template.to_dict())))) == repr(template)


@pytest.mark.parametrize("step", [300, "5m", "300s", timedelta(minutes=5)])
def test_axes_by_name_with_defaults(step):
    axis = {"type": "time", "start": "2024-01-01", "stop": "2024-01-02", "step": step}
    domain = bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02", timedelta(minutes=5)))
    assert bs.from_dict({"domain": {"at": axis}}) == bs.WaveletSketch(domain)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({}, "with a 'domain'"),
        ({"domain": [X], "kind": "wavelets"}, "kind must be one of"),
        ({"domain": [X], "sise": 4}, "takes size, seed, search, not 'sise'"),
        ({"domain": [X, X]}, "a name of its own"),
        ({"domain": [X | {"type": "integer"}]}, "needs a type among"),
        ({"domain": [X | {"end": 3}]}, "not 'end'"),
        ({"domain": [X | {"stop": 0}]}, "axis 'x': an axis needs start < stop"),
        ({"domain": {"at": {"type": "time", "step": "1 month"}}}, "cannot read the step"),
    ],
)
def test_a_slip_is_named(data, words):
    with pytest.raises(bs.SketchError, match=words):
        bs.from_dict(data)


@pytest.mark.parametrize(
    ("step", "seconds"), [("1.5h", 5400), ("1w", 604_800), ("1h 30min", 5400), (0.5, 0.5), ("2", 2)]
)
def test_a_step_is_read_as_the_command_reads_it(step, seconds):
    sketch = bs.from_dict({"kind": "box_digest", "domain": {"at": {"type": "time", "step": step}}})
    assert sketch.domain["at"].step.total_seconds() == seconds
