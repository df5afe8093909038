"""Answers as pandas tables."""

from datetime import timedelta

import numpy as np
import pytest

import beam_sketches as bs

pd = pytest.importorskip("pandas")

LINE = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 100)), "8KiB").update([10, 15], [20, 20])
DAY = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02")), "8KiB")
DAY.update("2024-01-01T06:00", "2024-01-01T12:00")


def table(answers):
    """Both ways to a table, which must agree."""
    pd.testing.assert_frame_equal(pd.DataFrame(answers), answers.to_pandas())
    return answers.to_pandas().to_dict("list")


def test_many_answers_are_a_row_each():
    found = bs.Estimate([1, 2], [0, 1], [3, 4], 0.9)
    expected = {"value": [1, 2], "lower": [0, 1], "upper": [3, 4], "confidence": [0.9, 0.9]}
    assert table(found) == pd.DataFrame(list(found)).to_dict("list") == expected
    assert found[1].to_pandas().to_dict("records") == [{n: v[1] for n, v in expected.items()}]
    assert list(found[:0].to_pandas()) == list(expected)


def test_a_curve_has_its_times_in_utc():
    found = table(bs.Timeline([DAY]).curve(timedelta(hours=12)))
    edges = list(pd.date_range("2024-01-01", periods=3, freq="12h", tz="UTC"))
    assert (found["at_lo"], found["at_hi"], found["value"]) == (edges[:-1], edges[1:], [0.5, 0])


def test_a_heatmap_has_a_row_for_each_pixel_whatever_its_axes_are_called():
    domain = bs.Domain(**{"class": bs.IntAxis(0, 4), "y, in m": bs.FloatAxis(0, 1, 4)})
    picture = bs.WaveletSketch(domain, "8KiB").update((0, 0.5), (2, 1)).heatmap(2)
    found = table(3 * picture)
    assert (found["class_lo"], found["y, in m_hi"]) == ([0, 0, 2, 2], [0.5, 1, 0.5, 1])
    assert found["value"] == [0, 3, 0, 0]
    assert np.asarray(np.float64(3) * picture, float).tolist() == [[0, 3], [0, 0]]


def test_quantiles_have_their_shares():
    found = table(LINE.depth_quantiles([0.5, 0.95, 1]))
    assert (found["share"], found["value"]) == ([0.5, 0.95, 1], [0, 1, 2])
    assert LINE.depth_quantiles(1).to_pandas()["share"].tolist() == [1]
    (median,) = DAY.quantiles(0.5).to_pandas().itertuples()
    assert (median.share, median.value) == (0.5, pd.Timestamp("2024-01-01T08:59Z"))


def test_single_answers_can_stand_in_a_list_or_a_column():
    singles = [LINE.depth_quantiles(0.95), LINE.depth_quantiles(1)]
    assert pd.DataFrame(singles)["value"].tolist() == [1, 2]
    assert pd.Series(singles).tolist() == singles == list(np.array(singles))
