"""The packed form, against a plain reader written from the format's page; and damaged bytes."""

import math
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.sketches.box_digest.blocks import Blocks, pack, pack_steps
from beam_sketches.sketches.box_digest.kernels.codec import most_words
from beam_sketches.sketches.box_digest.steps import Steps
from beam_sketches.sketches.core import envelope
from tests.sketches.box_digest.reference import digest_of, scattered

SHAPE = (2**20, 1000)


def word(amount):
    return struct.unpack("<q", struct.pack("<d", amount))[0]


def plain_entries(words, ndim):
    stream, at, entries = int.from_bytes(words.astype("<u8").tobytes(), "little"), 0, []

    def bits(width):
        nonlocal at
        at += width
        return stream >> (at - width) & ((1 << width) - 1)

    def column(count):
        shift, width, zeros, least = bits(6), bits(6), bits(1), bits(bits(6))
        codes = [bits(width) for _ in range(count)]
        return [0 if code < zeros else (least + code - zeros) << shift for code in codes]

    def changes(count):
        count, shift, cell, depth = count + 64 * bits(1), bits(6), bits(bits(6)), bits(bits(6))
        factor = struct.unpack("<d", struct.pack("<Q", bits(63)))[0] if bits(1) else 1.0
        for length in (min(count, 64), count - 64):
            gap_bits, size_bits = (bits(6), bits(6)) if length > 0 else (0, 0)
            gaps = [bits(gap_bits) + 1 for _ in range(length)]
            for gap, code in [(gap, bits(size_bits)) for gap in gaps]:
                if depth:
                    yield [word(depth * factor), 0, 0, cell << shift, cell + gap << shift]
                cell, depth = cell + gap, depth + (code // 2 + 1) * (-1) ** code

    while at < 64 * len(words):
        count = bits(6) + 1
        if ndim == 1 and stream >> at & 63 == 63:
            at += 6
            entries += changes(count)
            at += -at % 64
            continue
        columns = [column(count) for _ in range(3)]
        for _ in range(ndim):
            first = bits(bits(6))
            last = first + bits(bits(6))
            scales, sides = column(count), column(count)
            lo = [
                ((first >> s) + bits(((last >> s) - (first >> s)).bit_length())) << s
                for s in scales
            ]
            columns += [lo, [a + (side << s) for a, side, s in zip(lo, sides, scales, strict=True)]]
        entries += map(list, zip(*columns, strict=True))
        at += -at % 64
    return entries


@settings(max_examples=60)
@given(st.integers(1, 4), st.sampled_from([1, 2, 64, 65, 300]), st.integers(0, 2**32))
def test_any_entries_come_back_bit_for_bit(ndim, count, seed):
    random = np.random.default_rng(seed)
    rows = np.zeros((count, 3 + 2 * ndim), np.int64)
    amounts = random.choice([5e-324, 0.1, 1, 3, 2**53 - 1, 1e50], (count, 2))
    kinds = random.integers(1, 4, (count, 1))
    rows[:, :2] = (amounts * ((kinds & [1, 2]) > 0)).view(np.int64)
    rows[:, 2] = rows[:, 1] * random.integers(0, 2, count)
    scales = random.integers(0, 62, (count, ndim))
    lo = random.integers(0, 2**62 >> scales)
    rows[:, 3::2], rows[:, 4::2] = lo << scales, random.integers(lo, 2**62 >> scales) + 1 << scales
    words = pack(rows)
    assert len(words) < most_words(count, ndim)
    read = np.concatenate(list(Blocks.read(words, np.full(ndim, 2**62)).runs())).tolist()
    assert read == plain_entries(words, ndim)
    assert sorted(read) == sorted(rows.tolist())


@settings(max_examples=60)
@given(
    st.sampled_from([1, 63, 64, 65, 128, 129, 700]),
    st.sampled_from([(2, 0), (9, 9), (2**50, 2)]),
    st.sampled_from([3, 2**52]),
    st.sampled_from([1.0, 0.1]),
    st.integers(0, 2**32),
)
def test_any_steps_come_back_bit_for_bit(count, gaps, deepest, factor, seed):
    random, (widest, shift) = np.random.default_rng(seed), gaps
    cuts = random.integers(1, widest, count + 1).cumsum() << shift
    depths = np.r_[1, random.integers(0, deepest, count - 1), 0].astype(float)
    steps = Steps(cuts, depths).without_repeats()
    words = pack_steps(steps, factor)
    read = np.concatenate(list(Blocks.read(words, np.array([2**62])).runs())).tolist()
    runs = zip(steps.depths, steps.cuts, steps.cuts[1:], strict=False)
    assert read == plain_entries(words, 1)
    assert read == [[word(depth * factor), 0, 0, lo, hi] for depth, lo, hi in runs if depth]


def test_damaged_changes_are_refused_or_give_a_digest_that_works():
    digest, opened = digest_of((5000,), scattered((5000,), 400, longest=300), "4KiB"), 0
    payload = digest._contents.payload()
    cut_short = [payload.words[:end] for end in range(40, len(payload.words), 8)]
    flipped = [bytearray(payload.words) for _ in range(200)]
    for place, words in enumerate(flipped):
        words[32 + place // 8] ^= 1 << place % 8
    for words in cut_short + flipped:
        try:
            read = bs.from_bytes(envelope.seal(digest._header_bytes, payload._replace(words=words)))
        except bs.CorruptSketch:
            continue
        opened += 1
        assert 100 * read.heatmap(50).value.sum() == pytest.approx(read.range_sum(0, 5000).value)
    assert 0 < opened < 200


def is_possible(entry):
    weight, loose, ceiling = struct.unpack("<3d", struct.pack("<3Q", *entry[:3]))
    sides = list(zip(entry[3::2], entry[4::2], SHAPE, strict=True))
    cells = math.prod(hi - lo for lo, hi, _ in sides)
    return (
        max(entry[:3]) < 2**63
        and all(0 <= lo < hi <= most for lo, hi, most in sides)
        and 0 < weight * cells + loose <= 1e200
        and (not ceiling or ceiling <= loose <= (1 + 2**-10) * ceiling * cells)
    )


@pytest.mark.parametrize("row", [0, 1, 7, 8, 31, 32, 60, 63, 64, 70])
def test_one_odd_entry_is_judged_as_the_format_says_wherever_it_is(row):
    """Rows are checked several at once, and those left over singly."""
    changes = [(0, amount) for amount in (0.5, 1e199, np.inf, np.nan)]
    changes += [(1, amount) for amount in (1, 2, 32, 33, np.nan)]
    changes += [(2, amount) for amount in (0, 0.5, 16, 17, np.inf, np.nan)]
    changes = [(column, word(amount)) for column, amount in changes]
    changes += [(3, 0), (3, 9), (4, 2**20), (4, 2**20 + 1), (5, 9), (6, 1000), (6, 1001)]
    for column, value in changes:
        rows = np.tile([word(1), word(16), word(2), 5, 9, 5, 9], (71, 1))
        rows[row, column] = value
        words = pack(rows)
        if all(map(is_possible, plain_entries(words, 2))):
            assert Blocks.read(words, np.array(SHAPE)).entries == 71
        else:
            with pytest.raises(bs.SketchError, match="impossible"):
                Blocks.read(words, np.array(SHAPE))


def resealed(words, size="4KiB", **flags):
    header = digest_of(SHAPE, ((0, 0),), size)._header_bytes
    payload = envelope.Payload(words, False, False)._replace(**flags)
    return envelope.seal(header, payload)


def stored(*rows, given_up=1, ordered=0, grain=0.0, rounding=0.0):
    table = np.array([[*map(word, row[:3]), *row[3:]] for row in rows])
    return struct.pack("<QQdd", given_up, ordered, grain, rounding) + pack(table).tobytes()


GOOD, LUMP = (1, 0, 0, 5, 9, 5, 9), (0, 16, 2, 5, 9, 5, 9)


def test_a_payload_made_by_hand_opens():
    digest = bs.from_bytes(resealed(stored(GOOD, LUMP)))
    assert digest.range_sum((5, 5), (9, 8)) == bs.Estimate(24, 20, 28, 1.0)


@pytest.mark.parametrize(
    "words",
    [
        stored((1, 0, 0, 5, 9, 5, 1001)),
        stored((1, 0, 0, 5, 5, 5, 9)),
        stored((np.inf, 0, 0, 5, 9, 5, 9)),
        stored((1, np.nan, 0, 5, 9, 5, 9)),
        stored((1e250, 0, 0, 5, 9, 5, 9)),
        stored((0, 16, 17, 5, 9, 5, 9)),
        stored((0, 16, 0.75, 5, 9, 5, 9)),
        stored(LUMP, given_up=0),
        stored(GOOD, given_up=2),
        stored(GOOD, ordered=1),
        stored(GOOD, ordered=2**63),
        stored(GOOD, grain=np.nan),
        stored(GOOD, rounding=-1.0),
        stored(GOOD)[:-8],
        stored(GOOD)[:24],
        stored(GOOD) + bytes(8),
    ],
    ids=range(16),
)
def test_impossible_payloads_are_refused(words):
    with pytest.raises(bs.CorruptSketch, match="impossible"):
        bs.from_bytes(resealed(words))


def test_a_payload_cannot_be_signed_or_outgrow_its_size():
    with pytest.raises(bs.CorruptSketch, match="impossible"):
        bs.from_bytes(resealed(stored(GOOD), signed=True))
    with pytest.raises(bs.CorruptSketch, match="claims"):
        bs.from_bytes(resealed(stored(GOOD) + bytes(1024), "1KiB"))


@pytest.mark.slow
def test_damaged_bits_are_refused_or_give_a_digest_that_works():
    events, random = scattered(SHAPE, 3000, longest=30), np.random.default_rng(0)
    words, opened = digest_of(SHAPE, events, "4KiB")._contents.payload().words, 0
    for place in [*range(256), *random.integers(0, 8 * len(words), 400)]:
        damaged = bytearray(words)
        damaged[place // 8] ^= 1 << place % 8
        try:
            digest = bs.from_bytes(resealed(bytes(damaged)))
        except bs.CorruptSketch:
            continue
        opened += 1
        total, merged = digest.range_sum((0, 0), SHAPE).value, digest + digest
        assert merged.range_sum((0, 0), SHAPE).value == pytest.approx(2 * total)
    assert 0 < opened < 656
