import beam_sketches as bs
from beam_sketches.yaml.tables import write_sketch_table
from tests.support.sketch_tables import rows_in
from tests.yaml.test_transforms import LINE, apply, check, step


def test_a_key_of_two_fields_goes_to_two_columns_and_comes_back(pipeline, tmp_path):
    events = [
        {"site": "a,b", "gate": "x", "lo": 0, "hi": 9},
        {"site": "c", "gate": "y", "lo": 1, "hi": 4},
    ]
    columns = {"lo": "lo", "hi": "hi", "key": ["site", "gate"]}
    with pipeline() as p:
        build = step("BuildSketch", template=LINE, columns=columns)
        rows = apply(p, step("Create", elements=events), build)
        rows | write_sketch_table(str(tmp_path), keys=["site", "gate"])
    assert rows_in(tmp_path, "site", "gate") == {
        (e["site"], e["gate"], None): bs.from_dict(LINE).update(e["lo"], e["hi"]) for e in events
    }
    with pipeline() as p:
        read = step("ReadSketches", path=str(tmp_path))
        peaks = apply(p, read, step("QuerySketch", query="peak", template=LINE))
        check(peaks, ("key", "value"), [('"a,b",x', 1), ("c,y", 1)])
