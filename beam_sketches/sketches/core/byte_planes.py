"""A payload's eight-byte words as a zlib stream of byte planes.

Grouping the words' first bytes, second bytes and so on puts their many zeros together.
"""

import itertools
import zlib
from types import ModuleType
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import CorruptSketch

_codec: ModuleType
try:
    from isal import isal_zlib as _codec  # The same streams, three times as fast.
except ImportError:  # It has no wheels for some processors.
    _codec = zlib

Bytes: TypeAlias = bytes | bytearray | memoryview

crc32 = _codec.crc32

_WORD = 8
_ZLIB_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\x00"
_NO_WRAPPER = -15
_INFLATE_STEP = 2**22
_SAMPLED_BYTES = 1024
# Coding bytes of more entropy than this would save under an eighth of them.
_NOISY_BITS = 7


def deflate(words: Bytes) -> bytes:
    """Compress words. Planes of noise are copied as they are, since coding them gains little."""
    planes = np.ascontiguousarray(np.frombuffer(words, np.uint8).reshape(-1, _WORD).T)
    parts, done = [_ZLIB_HEADER], 0
    for noisy, alike in itertools.groupby(map(_is_noisy, planes)):
        run = planes[done : (done := done + len(list(alike)))].reshape(-1)
        codec, level = (zlib, 0) if noisy else (_codec, 1)
        coder = codec.compressobj(level, zlib.DEFLATED, _NO_WRAPPER)
        parts += [coder.compress(run), coder.flush(codec.Z_SYNC_FLUSH)]
    return b"".join([*parts, _LAST_BLOCK, _codec.adler32(planes.reshape(-1)).to_bytes(4, "big")])


def _is_noisy(plane: NDArray[np.uint8]) -> bool:
    if len(plane) < _SAMPLED_BYTES:
        return False
    # An odd stride, since tables have lengths that are powers of two.
    counts = np.bincount(plane[:: (len(plane) // _SAMPLED_BYTES - 1) | 1][:_SAMPLED_BYTES])
    shares = counts[counts > 0] / _SAMPLED_BYTES
    return bool(-shares @ np.log2(shares) > _NOISY_BITS)


def inflate(stream: Bytes, claim: int) -> memoryview:
    """Fresh words from an untrusted stream. Memory follows the real bytes, up to the claim."""
    decoder, steps, length = _codec.decompressobj(), [], 0
    try:
        while not decoder.eof and length <= claim:
            steps.append(decoder.decompress(stream, min(_INFLATE_STEP, claim + 1 - length)))
            if not steps[-1]:
                break
            length += len(steps[-1])
            stream = decoder.unconsumed_tail
    except _codec.error as error:
        raise CorruptSketch(f"the payload does not inflate: {error}") from error
    if length != claim or not decoder.eof or decoder.unused_data:
        raise CorruptSketch(f"the payload does not inflate to the {claim:,} bytes that it claims")
    words = np.zeros((claim // _WORD, _WORD), np.uint8)
    for place, plane in enumerate(np.frombuffer(b"".join(steps), np.uint8).reshape(_WORD, -1)):
        if plane.max(initial=0):
            words[:, place] = plane
    return words.reshape(-1).data
