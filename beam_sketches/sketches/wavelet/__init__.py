"""Wavelet tracking: exact coarse Haar scales and hashed fine ones."""

from beam_sketches.sketches.wavelet.sketch import WaveletSketch

__all__ = ["WaveletSketch"]
