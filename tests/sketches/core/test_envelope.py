"""Stored bytes, written here from docs/format.md alone, and what happens to bad ones."""

import json
import os
import struct
import tracemalloc
import zlib
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from tests.support.every_sketch import CASES, small_sketch
from tests.support.reference import grid, random_boxes

HEADER = {
    "kind": "wavelet",
    "domain": [{"name": "x0", "type": "int", "start": 0, "stop": 4}],
    "size": 1024,
    "seed": 0,
    "options": {},
}
ONE_EVENT = struct.pack("<qqd", 1, 3, 2.0)


def envelope(header=HEADER, words=ONE_EVENT, flags=0, version=1, claim=None, payload=None):
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    payload = payload or zlib.compress(b"".join(words[plane::8] for plane in range(8)))
    sizes = len(text), len(payload), len(words) if claim is None else claim
    body = b"\x89BSK\r\n\x1a\n" + struct.pack("<HHIQQ", version, flags, *sizes) + text + payload
    return body + struct.pack("<I", zlib.crc32(body))


def test_another_writer_can_follow_the_documented_format():
    expected = bs.WaveletSketch(grid(4), 1024).update(1, 3, 2)
    assert bs.from_bytes(envelope()) == expected
    assert bs.from_bytes(envelope(words=struct.pack("<4d", 4, 0, -2, 2), flags=1)) == expected


def with_changes(changes=None, header=HEADER, words=b"", flags=4, length=None):
    """By default, the depth rises by 2 at cell 1 and falls by 2 at cell 3."""
    bits = 1 | 2 << 6 | 0b11 << 12 | 2 << 14 | 3 << 16
    changes = changes or struct.pack("<Qd", 2, 1) + bits.to_bytes(3, "little")
    planes = words and zlib.compress(b"".join(words[plane::8] for plane in range(8)))
    payload = struct.pack("<I", len(changes) if length is None else length) + changes + planes
    return envelope(header, words, flags, version=2, payload=payload)


def test_another_writer_can_store_changes():
    expected = bs.WaveletSketch(grid(4), 1024).update(1, 3, 2)
    assert bs.from_bytes(with_changes()) == expected


def test_version_1_is_written_unless_changes_are_held():
    line, plane = bs.WaveletSketch(grid(99)), bs.WaveletSketch(grid(9, 9))
    old = [line, line.copy().update(1, 5, 0.5), line.copy().update(1, 5).materialize()]
    old += [plane.update((1, 2)), bs.JoinSketch(grid(99)).update(1, 5)]
    assert {sketch.to_bytes()[8] for sketch in old} == {1}
    assert line.update(1, 5).to_bytes()[8] == 2


def test_every_kind_of_axis_survives():
    domain = bs.Domain(
        **{'a "b"\n': bs.IntAxis(-(2**62), -1), "é": bs.FloatAxis(-0.1, 1 / 3, 77)},
        at=bs.TimeAxis("1850-01-01", "2030-01-01T00:00:01+02:00", timedelta(hours=7)),
        self=bs.CategoryAxis(99),
    )
    assert bs.from_bytes(bs.AmsSketch(domain).to_bytes()).domain == domain


def test_windows_that_share_a_layout_keep_their_own_times():
    first = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02")), "2KiB")
    first.update("2024-01-01T09:00", "2024-01-01T10:00")
    for day in range(1, 9):
        read = bs.from_bytes(first.moved(at=f"2024-01-0{day}").to_bytes())
        assert read.peak().at.isoformat().startswith(f"2024-01-0{day}T09:00")
        assert read.counters.tolist() == first.counters.tolist()


def test_every_truncation_and_every_flipped_bit_is_noticed():
    data = bs.WaveletSketch(grid(50), 512).update(*random_boxes((50,), 99)).to_bytes()
    spoiled = [data[:end] for end in range(len(data))] + [data + b"\0", b"start,end\n" * 9]
    for bit in range(8 * len(data)):
        spoiled.append(flipped := bytearray(data))
        flipped[bit // 8] ^= 1 << bit % 8
    for bad in spoiled:
        with pytest.raises(bs.CorruptSketch):
            bs.from_bytes(bad)


@pytest.mark.parametrize(
    "data",
    [
        envelope(version=3),
        envelope(flags=4),
        envelope(flags=16, version=2),
        envelope(HEADER | {"kind": "os"}),
        envelope(HEADER | {"kind": "memo"}),
        envelope(HEADER | {"options": {"later": 1}}),
        envelope(HEADER | {"domain": [{"name": "x", "type": "log"}]}),
    ],
)
def test_what_a_later_release_may_write_asks_for_one(data):
    with pytest.raises(bs.CorruptSketch, match="newer release"):
        bs.from_bytes(data)


@pytest.mark.parametrize(
    "data",
    [
        envelope(words=struct.pack("<qqd", 1, 5, 1)),
        envelope(words=struct.pack("<qqd", -1, 2, 1)),
        envelope(words=struct.pack("<qqd", 2, 2, 1)),
        envelope(words=struct.pack("<qqd", 1, 2, -1)),
        envelope(words=struct.pack("<qqd", 1, 2, np.nan)),
        envelope(words=ONE_EVENT[:16]),
        envelope(words=struct.pack("<4d", 1, 2, 3, np.inf), flags=1),
        envelope(flags=1),
        envelope(payload=b"not zlib"),
        envelope(payload=zlib.compress(bytes(24)) + b"more"),
        with_changes(length=0),
        with_changes(length=2**31),
        with_changes(words=ONE_EVENT),
        with_changes(words=bytes(32), flags=5),
        with_changes(header=HEADER | {"kind": "join", "size": 2**16}),
        with_changes(header=HEADER | {"domain": [HEADER["domain"][0] | {"name": n} for n in "xy"]}),
        with_changes(struct.pack("<Qd", 2, 1) + (1 << 6 | 1 << 12).to_bytes(2, "little")),
        envelope(flags=4, version=2, payload=b"\0"),
        envelope(b"[" * 60_000),
        envelope(b"\xff"),
        envelope(HEADER | {"size": "1KiB"}),
        envelope(HEADER | {"size": None}),
        envelope(HEADER | {"options": {"seed": 1}}),
        envelope(HEADER | {"domain": HEADER["domain"] * 2}),
    ],
)
def test_impossible_contents_under_a_good_checksum_are_refused(data):
    with pytest.raises(bs.CorruptSketch):
        bs.from_bytes(data)


def test_huge_claims_and_bombs_are_refused_in_little_memory():
    long_axes = [{"name": name, "type": "int", "start": 0, "stop": 2**62} for name in "abcd"]
    attempts = [
        envelope(HEADER | {"size": 2**60}, claim=2**60, flags=1),
        envelope(HEADER | {"size": 2**30, "domain": long_axes}, claim=2**30, flags=1),
        envelope(payload=zlib.compress(bytes(2**26)), claim=32, flags=1),
    ]
    for case in CASES:
        cls, ndim, options = case.values[0]
        claimed = {"kind": cls.kind, "size": 2**30, "domain": long_axes[:ndim], "options": options}
        attempts.append(envelope(HEADER | claimed, claim=2**29))
    tracemalloc.start()
    for data in attempts:
        with pytest.raises(bs.CorruptSketch):
            bs.from_bytes(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner),
    max_leaves=4,
)
OPTIONS = ["search", "generator", "groups", "independence"]


@settings(max_examples=400)
@given(st.sampled_from([case.values[0] for case in CASES]), st.data())
def test_a_fuzzed_header_gives_a_sketch_or_corrupt_sketch(case, data):
    cls, ndim, options = case
    header = json.loads(small_sketch(cls, ndim, **options)._header_bytes)
    header["domain"][0]["type"] = data.draw(st.sampled_from(["int", "int", "float", "time"]))
    if header["domain"][0]["type"] == "time":
        header["domain"][0]["step"] = 1
    part = data.draw(st.sampled_from([header, header["domain"][0], header["options"]]))
    part[data.draw(st.sampled_from([*part, "cells", *OPTIONS]))] = data.draw(JUNK)
    try:
        sketch = bs.from_bytes(envelope(header, b""))
    except bs.CorruptSketch:
        return
    assert bs.from_bytes(sketch.to_bytes())._header == sketch._header


def test_a_failed_save_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    path, sketch = tmp_path / "kept.sketch", bs.WaveletSketch(grid(9))
    sketch.save(path)
    path.chmod(0o640)

    def interrupt(descriptor):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "fsync", interrupt)
        sketch.copy().update(1).save(path)
    assert bs.load(path) == sketch
    sketch.update(2).save(path)
    assert (list(tmp_path.iterdir()), path.stat().st_mode & 0o777) == ([path], 0o640)


def test_file_errors_name_the_file(tmp_path):
    (tmp_path / "table.csv").write_text("start,end\n")
    with pytest.raises(bs.CorruptSketch, match=r"table\.csv: this is not a sketch"):
        bs.load(tmp_path / "table.csv")
    with pytest.raises(FileNotFoundError, match=r"nowhere.s\.sketch"):
        bs.WaveletSketch(grid(9)).save(tmp_path / "nowhere" / "s.sketch")
