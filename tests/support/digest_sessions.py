"""Sessions on one axis, their true depths, and the ways in which a digest may be fed them."""

import numpy as np

import beam_sketches as bs

ENDLESS = bs.Domain(x=bs.IntAxis())
DAY = 86_400_000


def sessions(count, seed=0, day=DAY):
    """A smooth day in milliseconds, with a median session of three minutes."""
    random = np.random.default_rng(seed)
    lo = (random.beta(2, 2, count) * day).astype(np.int64)
    return lo, lo + 1 + random.lognormal(np.log(180_000), 1.1, count).astype(np.int64)


def true_peak(lo, hi):
    return (np.arange(1, len(lo) + 1) - np.searchsorted(np.sort(hi), np.sort(lo), "right")).max()


def true_depths(cells, lo, hi, weight):
    changes = np.bincount(lo, weight, cells + 1) - np.bincount(hi, weight, cells + 1)
    return changes.cumsum()[:-1]


def built(how, size, lo, hi, domain=ENDLESS):
    digest = bs.BoxDigest(domain, size)
    order = np.argsort(lo) if how == "sorted" else np.random.default_rng(1).permutation(len(lo))
    for rows in np.array_split(order, {"one batch": 1, "shards": 16}.get(how, 40)):
        if how == "shards":
            digest.merge(bs.from_bytes(digest.empty_copy().update(lo[rows], hi[rows]).to_bytes()))
        else:
            digest.update(lo[rows], hi[rows])
    return digest
