"""The payload's stream must be plain zlib, whichever library writes or reads it."""

import zlib

import numpy as np
import pytest

from beam_sketches.sketches.core import byte_planes

RANDOM = np.random.default_rng(0)
WORDS = {
    "none": np.zeros(0),
    "few": np.arange(3.0),
    "whole": RANDOM.integers(-999, 999, 5000).astype(float),
    "noise": RANDOM.random(70_000),
    "several steps": np.arange(600_000.0),
}


@pytest.mark.parametrize("codec", [byte_planes._codec, zlib], ids=["default", "zlib"])
@pytest.mark.parametrize("name", WORDS)
def test_the_standard_library_reads_and_writes_the_same_planes(name, codec, monkeypatch):
    monkeypatch.setattr(byte_planes, "_codec", codec)
    words = WORDS[name].tobytes()
    expected = b"".join(words[place::8] for place in range(8))
    stream = byte_planes.deflate(words)
    assert zlib.decompress(stream) == expected
    assert len(stream) <= len(words) + 150
    assert byte_planes.inflate(stream, len(words)) == words
    assert byte_planes.inflate(zlib.compress(expected), len(words)) == words
