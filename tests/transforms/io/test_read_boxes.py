import gzip
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows

import beam_sketches as bs
from beam_sketches.readers.options import ReadOptions
from beam_sketches.readers.sources.paths import find_sources
from beam_sketches.readers.sources.streams import Source
from beam_sketches.transforms.io import read_boxes
from tests.support.memory_store import MemoryStore

LINE = bs.Domain(x=bs.IntAxis(0, 100))
COLUMNS = {"lo": "a", "hi": "b"}


def pairs(boxes):
    return list(zip(boxes.lo.tolist(), boxes.hi.tolist(), strict=True))


def test_globs_of_mixed_files_are_sketched_as_the_library_would(pipeline, tmp_path):
    (tmp_path / "1.csv").write_text("a;b\n1;5\n")
    (tmp_path / "2.csv.gz").write_bytes(gzip.compress(b"b,a\n9,3\n"))
    template = bs.WaveletSketch(LINE)
    with pipeline() as p:
        boxes = p | bs.ReadBoxes([tmp_path / "*.csv*", tmp_path], template, COLUMNS)
        sketches = boxes | bs.BuildSketch.Globally(template)
        assert_that(sketches, equal_to([template.copy().update([1, 3], [5, 9])]))


def test_a_big_file_is_split_without_breaking_quoted_line_ends(pipeline, tmp_path, monkeypatch):
    monkeypatch.setattr(read_boxes, "PIECE_BYTES", 2**20)
    rows = 8000
    (tmp_path / "f.csv").write_text(
        "a,b,note\n" + ('1,2,"' + "7,8,x\n" * 100 + '"\n') * rows + "x,1,\n"
    )
    with pipeline() as p:
        boxes, rejected = p | bs.ReadBoxes(tmp_path / "f.csv", LINE, COLUMNS, dead_letters=True)
        assert_that(boxes | beam.FlatMap(pairs), equal_to([(1, 2)] * rows))
        lines = rejected | beam.Map(lambda row: (row.line, row.text))
        assert_that(lines, equal_to([(2 + 101 * rows, "x,1,")]), label="rejected")
    table = read_boxes.open_table(Source(str(tmp_path / "f.csv"), "f"), ReadOptions(), ["a"])
    assert len(list(table.pieces(2**20))) > 2


@pytest.mark.parametrize("times", [("10", "59", "60"), [f"1970-01-01 00:0{m}" for m in "001"]])
def test_keys_and_windows(pipeline, tmp_path, times):
    (tmp_path / "f.csv").write_text("a,b,k,t\n1,2,NA,{}\n3,4,01,{}\n5,6,NA,{}\n".format(*times))
    columns = COLUMNS | {"key": "k", "timestamp": "t"}

    def describe(pair, window=beam.DoFn.WindowParam):
        return pair[0], pair[1].range_sum(0, 100).value, int(window.start)

    with pipeline() as p:
        boxes = p | bs.ReadBoxes(tmp_path / "f.csv", LINE, columns, window=FixedWindows(60))
        found = boxes | bs.BuildSketch.PerKey(bs.WaveletSketch(LINE)) | beam.Map(describe)
        assert_that(found, equal_to([("NA", 1, 0), ("01", 1, 0), ("NA", 1, 60)]))


@pytest.mark.parametrize(("name", "message"), [("f.csv", "f.csv, line 3"), ("g*", "no such file")])
def test_a_bad_row_or_a_missing_file_fails_the_pipeline(pipeline, tmp_path, name, message):
    (tmp_path / "f.csv").write_text("a,b\n1,2\n1,200\n")
    with pytest.raises(Exception, match=message), pipeline() as p:
        p | bs.ReadBoxes(tmp_path / name, LINE, COLUMNS)


@pytest.mark.parametrize(
    "options",
    [{"wrap": "y"}, {"durations": {"x": "d"}}, {"epoch": "y"}, {"window": FixedWindows(1)}],
)
def test_bad_options_are_refused_as_the_graph_is_built(options):
    with pytest.raises(bs.SketchError):
        bs.ReadBoxes("f.csv", LINE, COLUMNS, **options)


def test_each_caller_sees_its_own_spelling_and_values_are_left_alone(pipeline, command):
    Path("f.csv").write_text("t\n2024-01-01\n--epoch\n")
    day = bs.Domain(t=bs.TimeAxis("2024-01-01", "2024-01-02"))
    reason = "column 't': '--epoch' is not a time in a known form ({})"
    with pipeline() as p:
        _, rejected = p | bs.ReadBoxes(Path("f.csv").resolve(), day, {"lo": "t"}, dead_letters=True)
        reasons = rejected | beam.Map(lambda row: row.reason)
        assert_that(reasons, equal_to([reason.format("time_format=")]))
    assert reason.format("--time-format") in command.fails("build f.csv --axis t -o out")


def test_a_json_field_may_be_missing_from_whole_files(pipeline, tmp_path):
    (tmp_path / "1.jsonl").write_text('{"a": 1, "b": 2}\n')
    (tmp_path / "2.jsonl").write_text('{"a": 3, "b": 4, "k": "x"}\n')
    with pipeline() as p:
        boxes = p | bs.ReadBoxes(tmp_path, LINE, COLUMNS | {"key": "k"})
        found = boxes | beam.MapTuple(lambda key, some: (key, *pairs(some)))
        assert_that(found, equal_to([("", (1, 2)), ("x", (3, 4))]))
    with pytest.raises(Exception, match="no column 'kk'"), pipeline() as p:
        p | bs.ReadBoxes(tmp_path, LINE, COLUMNS | {"key": "kk"})


def total_by_hour(sketch, window=beam.DoFn.WindowParam):
    ends = sketch.domain.axes[0].edges([0, sketch.domain.shape[0]])
    return int(window.start) // 3600, round(sketch.range_sum(*ends).value, 6)


def test_batches_that_are_windowed_again_more_finely_are_cut_again(pipeline, tmp_path):
    (tmp_path / "f.csv").write_text("a,b,t\n0,10,5400\n0,100,73800\n0,1,3600\n")
    template, hours = bs.WaveletSketch(LINE), FixedWindows(3600)
    read = bs.ReadBoxes(
        tmp_path / "f.csv", LINE, COLUMNS | {"timestamp": "t"}, window=FixedWindows(86_400)
    )
    with pipeline() as p:
        boxes = p | read
        ways = {
            "own": boxes | "Own" >> bs.BuildSketch.Globally(template, window=hours),
            "earlier": boxes | beam.WindowInto(hours) | bs.BuildSketch.Globally(template),
        }
        for name, sketches in ways.items():
            found = sketches | f"Sum {name}" >> beam.Map(total_by_hour)
            assert_that(found, equal_to([(1, 11), (20, 100)]), label=name)


def test_rows_anywhere_in_time_feed_an_axis_that_follows_the_window(pipeline, tmp_path):
    (tmp_path / "f.csv").write_text("a,b\n86370,86460\nx,1\n")
    template = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis(0, 86_400, epoch="s")))
    columns = COLUMNS | {"prorate": True}
    with pipeline(runtime_type_check=True) as p:
        read = bs.ReadBoxes(tmp_path / "f.csv", template, columns, along="at", dead_letters=True)
        boxes, rejected = p | read
        days = boxes | bs.BuildSketch.Globally(template, window=FixedWindows(86_400), along="at")
        assert_that(days | beam.Map(total_by_hour), equal_to([(0, 0.5), (24, 1)]))
        assert_that(rejected | beam.Map(lambda row: row.line), equal_to([3]), label="rejected")


def test_a_sketch_that_takes_no_deletions_makes_a_negative_weight_a_bad_row(read):
    class Growing(bs.WaveletSketch):
        takes_deletions = False

    content, columns = "a,b,w\n1,2,-1\n1,2,3\n", COLUMNS | {"weight": "w"}
    assert len(read(content, bs.WaveletSketch(LINE), columns).events) == 2
    found = read(content, Growing(LINE), columns)
    assert (found.events, [row.line for row in found.bad]) == ([(1, 2, 3)], [2])


def test_the_command_reads_and_writes_through_beams_file_systems(command):
    MemoryStore.files = {
        "memory://b/in.csv": b"a,b,k\n1,5,p\n2,4,q\n",
        "memory://b/f/key=old.sketch": b"",
    }
    command("build memory://b/*.csv --axis a..b --key k -o memory://b/f")
    command("merge memory://b/f --sum-over key -o memory://b/all")
    assert command.rows("query memory://b/all --range-sum ..")[0]["value"] == pytest.approx(6)
    names = ["all", "f/key=p.sketch", "f/key=q.sketch", "in.csv"]
    assert sorted(MemoryStore.files) == [f"memory://b/{name}" for name in names]
    assert not list(Path().iterdir())


def test_a_folder_in_a_store_is_read_by_its_log_with_or_without_a_slash():
    names = ["t/k=1/old.parquet", "t/k=1/new.parquet", "u/a.csv", "u/_SUCCESS", "u/.x/a.csv"]
    MemoryStore.files = {f"memory://b/{name}": b"" for name in names}
    MemoryStore.files[f"memory://b/t/_delta_log/{0:020}.json"] = (
        b'{"add":{"path":"k=1/new.parquet"}}'
    )
    for slash in ("", "/"):
        found = find_sources([f"memory://b/t{slash}", f"memory://b/u{slash}"])
        assert [source.path for source in found] == [f"memory://b/{name}" for name in names[1:3]]


@pytest.mark.parametrize("patterns", [["**/*.csv"], [""], ["*"], ["*.csv", "sub", "../link"]])
def test_local_patterns_find_each_file_once_as_a_shell_would(tmp_path, patterns):
    (tmp_path / "data").mkdir()
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "data/sub").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "link").symlink_to(tmp_path / "data/a.csv")
    for name in ("a.csv", "._a.csv", "sub/b.csv"):
        (tmp_path / "data" / name).touch()
    found = find_sources([f"{tmp_path}/data/{pattern}" for pattern in patterns])
    assert [source.path.rpartition("/data/")[2] for source in found] == ["a.csv", "sub/b.csv"]


def test_what_dask_gets_wrong_is_refused_while_the_graph_is_built():
    class DaskRunner(beam.runners.PipelineRunner):
        pass

    with pytest.raises(bs.SketchError, match="tagged outputs"):
        beam.Pipeline(DaskRunner()) | bs.ReadBoxes("f", LINE, COLUMNS, dead_letters=True)
    timed = bs.ReadBoxes("f", LINE, COLUMNS | {"timestamp": "t"}, window=FixedWindows(60))
    with pytest.raises(bs.SketchError, match="ignores windows"):
        beam.Pipeline(DaskRunner()) | timed
