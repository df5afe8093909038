import pytest

from tests.yaml.test_transforms import DAY, apply, check, step

RECORDS = [
    {"call": 1, "at": "2024-03-04T10:30", "kind": "stop", "site": "a"},
    {"call": 1, "at": "2024-03-04T09:00", "kind": "start", "site": "a"},
    {"call": 2, "at": "2024-03-04T10:00", "kind": "start", "site": "b"},
]
CALLS = {"id": "call", "time": "at", "end": {"kind": "stop"}, "timeout": "3h", "every": "5m"}
BUILD = step(
    "BuildSketch",
    template={"domain": {"at": DAY}},
    window={"type": "fixed", "size": "1d"},
    along="at",
)
HOURS = step("QuerySketch", query="range_sum", lo="2024-03-04", hi="2024-03-05")


def test_records_become_sketches(pipeline):
    with pipeline() as p:
        track = step("TrackSessions", **CALLS)
        check(apply(p, step("Create", elements=RECORDS), track, BUILD, HOURS), ("value",), [(5,)])


def test_keys_are_kept_and_bad_records_have_an_output(pipeline):
    steps = {
        "In": step("Create", elements=[*RECORDS, {**RECORDS[0], "at": "noon"}]),
        "Track": step("TrackSessions", **CALLS, key="site", error_handling={"output": "bad"}),
        "Build": BUILD,
        "Ask": HOURS,
    }
    inputs = {"Track": "In", "Build": "Track", "Ask": "Build"}
    named = [
        {**each, "name": name, **({"input": inputs[name]} if name in inputs else {})}
        for name, each in steps.items()
    ]
    with pipeline() as p:
        found = apply(p, *named, output={"hours": "Ask", "bad": "Track.bad"})
        check(found["hours"], ("key", "value"), [("a", 2), ("b", 3)])
        check(found["bad"], ("reason",), [("the time 'noon' is not an ISO 8601 time",)])


def test_a_misspelt_option_is_named(pipeline):
    with pytest.raises(ValueError, match="did you mean weight"):
        apply(
            pipeline(), step("Create", elements=RECORDS), step("TrackSessions", **CALLS, wieght="w")
        )
