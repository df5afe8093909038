"""The stored layouts, written again from the manual in plain Python."""

import hashlib
import itertools
import math

import numpy as np
import pytest

from beam_sketches.variates import Cauchy, Gaussian

MASK, PRIME = 2**64 - 1, 2**61 - 1


def mix(word):
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & MASK
    word = (word ^ word >> 27) * 0x94D049BB133111EB & MASK
    return word ^ word >> 31


def node_words(label, seed, bits, nodes, streams, k=None):
    count = 1 + math.prod(b + 1 for b in bits) * (k or 0) * streams
    data = hashlib.shake_256(seed.to_bytes(8, "little") + label).digest(8 * count)
    key, *rest = np.frombuffer(data, "<u8").tolist()
    if k is None:
        for node in nodes:
            key = mix(key ^ node)
        return [mix(key + (s + 1) * 0x9E3779B97F4A7C15 & MASK) for s in range(streams)]
    r, scale = key % PRIME, 0
    for node, b in zip(nodes, bits, strict=True):
        key = ((key * r + (node >> 32)) * r + node % 2**32) % PRIME
        scale = scale * (b + 1) + node.bit_length()
    return [
        sum(rest[(scale * k + term) * streams + s] * key ** (k - 1 - term) for term in range(k))
        % PRIME
        * 8
        for s in range(streams)
    ]


def path(cell, bits):
    """The nodes above a cell, each with the cell's sign on it and the cells under it."""
    leaf = 2**bits + cell
    splits = [(leaf >> up, 1 - 2 * (leaf >> up - 1 & 1), 2**up) for up in range(bits, 0, -1)]
    return [(0, 1, 2**bits), *splits]


@pytest.mark.parametrize("k", [None, 3])
def test_a_gaussian_cell(k):
    bits, cell, expected = (2, 40), (2, 2**39 + 12345), np.zeros(8)
    for wavelet in itertools.product(*map(path, cell, bits)):
        nodes, signs, cells = zip(*wavelet, strict=True)
        h = np.array(node_words(b"gaussian", 9, bits, nodes, 4, k), "<u8").view("<u4")
        u = (h[:4] >> 1 | 1).astype(np.float32).astype(float) / 2**31
        radius = np.sqrt(-2 * np.log(u)) * np.where(h[4:] & 8, -1, 1)
        angle = np.pi / 2 * h[4:].view("<i4") / 2**31
        normals = np.r_[radius * np.cos(angle), radius * np.sin(angle)]
        expected += normals * math.prod(signs) / math.sqrt(math.prod(cells))
    found = Gaussian((3, 2**40), 7, 9, independence=k).value(cell)[0]
    np.testing.assert_allclose(found, expected[:7], rtol=0, atol=1e-5)


def test_a_cauchy_cell():
    series = [-0.0002342911072, -0.001590739105, -0.01686602337, -0.2788656216, 1.570796276]
    mean = None
    for node, sign, _ in path(777, 10):
        halves = np.array(node_words(b"cauchy", 9, [10], [node], 5), "<u8").view("<i4")
        v, x = (halves.reshape(5, 2).T + 0.5) / 2**31
        u = x * np.polyval(series, x * x) / (1 - x * x)
        if node == 0:
            mean = u
        else:
            r = np.sqrt(1 + u * u + mean * mean)
            mean = mean + sign * np.where(v * r > u, u + r, u - r)
    np.testing.assert_allclose(Cauchy(1000, 5, 9).value(777)[0], mean, rtol=1e-9)
