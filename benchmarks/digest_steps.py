"""BoxDigest on one axis: how long it is exact, its peaks after that, and uneven data."""

import time

import numpy as np

import beam_sketches as bs
from benchmarks.baselines import percent, queries_on, relative_error
from benchmarks.harness import Table, rate
from tests.support import datasets
from tests.support.datasets import Events, exact_range_sums
from tests.support.digest_sessions import ENDLESS, built, sessions, true_peak

MILLION = 10**6
FEEDS = {"one batch": "One batch", "batches": "40 batches", "shards": "16 shards"}


def exact_stage() -> Table:
    table = Table(
        "BoxDigest on one axis: the exact stage",
        """Events come in random order. Shards are stored, read and merged one by one. The sessions
        start on a smooth hill over one day, and their lengths are log-normal with a median of three
        minutes.""",
        ["Stream", "Size", "Fed as", "Exact", "kB stored", "Target, kB"],
    )
    flights, (lo, hi) = datasets.flights(), sessions(MILLION)
    streams = [
        ("The year's flights, minutes", "1MiB", flights.lo[:, 0], flights.hi[:, 0], 320),
        ("A million sessions, seconds", "128KiB", lo // 1000, hi // 1000 + 1, 80),
    ]
    for name, size, lo, hi, target in streams:
        for how in ("one batch", "shards"):
            digest = built(how, size, lo, hi)
            stored = f"{len(digest.to_bytes()) / 1000:.0f}"
            table.add(name, size, FEEDS[how], "yes" if digest.is_exact else "no", stored, target)
    return table


def peaks() -> Table:
    lo, hi = sessions(MILLION)
    truth = true_peak(lo, hi)
    table = Table(
        "BoxDigest on one axis: peaks past the exact stage",
        f"""The same million sessions in milliseconds, whose true peak is {truth:,}. The width is
        that of the certain interval, over the truth. The rate is in CPU time on one core.""",
        ["Size", "Fed as", "Peak", "Interval", "Width", "Target", "Events"],
    )
    built("one batch", "1KiB", lo[:5000], hi[:5000])  # Compiles.
    for size, target in (("64KiB", "3%"), ("1MiB", "0.3%")):
        for how, feed in FEEDS.items():
            began = time.process_time()
            digest = built(how, size, lo, hi)
            speed, found = rate(MILLION / (time.process_time() - began)), digest.peak().estimate
            assert found.contains(truth)
            interval = f"{found.lower:,.0f} to {found.upper:,.0f}"
            width = percent((found.upper - found.lower) / truth)
            table.add(size, feed, f"{found.value:,.0f}", interval, width, target, speed)
    return table


def disk_extents(count: int = 300_000) -> Events:
    """Reads of 1 KiB to 8 MiB, in 300 clusters of very different weights and widths."""
    random, shares = np.random.default_rng(0), 1 / np.arange(1, 301)
    centres, widths = random.integers(0, 2**31, 300), 10 ** random.uniform(3, 7, 300)
    chosen = random.choice(300, count, p=shares / shares.sum())
    sectors = np.abs(centres[chosen] + widths[chosen] * random.standard_normal(count))
    lo = 512 * sectors.astype(np.int64)[:, None]
    lengths = 512 << np.minimum(random.geometric(0.3, (count, 1)), 14)
    return Events(bs.Domain(byte=bs.IntAxis(0, 2**41)), lo, lo + lengths)


def ip_blocks() -> Events:
    table = datasets.columns(datasets.file("ipv4_country_ranges.csv.gz"))
    domain = bs.Domain(address=bs.IntAxis(0, 2**32))
    return Events(domain, table["first"][:, None], table["last"][:, None] + 1)


def uneven_data() -> Table:
    table = Table(
        "BoxDigest on one axis: uneven data",
        """Total absolute error over total true sum, at 32 KiB, for 300 queries placed on the data
        with lengths of 1% of its extent. The digest is merged from 16 shuffled shards. The disk
        extents are synthetic. For the last column, a tenth of the events are added again with no
        end, on an axis with no bounds. Its errors are over the same sums as the others.""",
        ["Data", "Digest", "Its half-width", "Wavelet", "Digest, with open-ended rows"],
    )
    data = {
        "Disk extents": disk_extents(),
        "IP blocks": ip_blocks(),
        "Exons": datasets.genome("refseq_exons"),
        "Repeats": datasets.genome("simple_repeats"),
    }
    for name, events in data.items():
        (domain, lo, hi), queries = events, queries_on(events, 0.01, 300)
        truth = exact_range_sums(events, *queries)
        found = built("shards", "32KiB", lo[:, 0], hi[:, 0], domain).range_sum(*queries)
        wavelet = bs.WaveletSketch(domain, "32KiB").update(lo, hi).materialize()
        starts = np.vstack([lo, lo[::10]])
        vast = Events(ENDLESS, starts, np.vstack([hi, np.full_like(hi[::10], 2**60)]))
        open_ended = built("shards", "32KiB", vast.lo[:, 0], vast.hi[:, 0]).range_sum(*queries)
        errors = (
            relative_error(found.value, truth),
            (found.upper - found.lower).sum() / 2 / truth.sum(),
            relative_error(wavelet.range_sum(*queries).value, truth),
            np.abs(open_ended.value - exact_range_sums(vast, *queries)).sum() / truth.sum(),
        )
        table.add(name, *map(percent, errors))
    return table


def run() -> list[Table]:
    return [exact_stage(), peaks(), uneven_data()]
