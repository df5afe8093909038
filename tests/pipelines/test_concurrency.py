import apache_beam as beam
import pytest

from pipelines import concurrency
from tests.runners import support
from tests.support import datasets
from tests.support.flight_days import assert_days_are_exact, in_the_air


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--stream"]])
def test_the_example_prints_each_airports_true_peak_and_percentile(capsys, flags):
    pytest.importorskip("duckdb")
    concurrency.main(flags)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    truth = in_the_air(datasets.JANUARY_FLIGHTS)
    assert [row[0] for row in rows] == sorted(truth)
    for airport, peak, true_peak, usual, true_usual in rows:
        assert int(peak) == int(true_peak) == truth[airport].max()
        assert 0 < int(usual) == int(true_usual) < int(peak)


@pytest.mark.slow
def test_a_year_of_days_is_exact_in_batch(pipeline, tmp_path):
    with pipeline() as p:
        records = p | beam.Create(concurrency.reports(datasets.FLIGHTS, 50_000))
        days, _ = concurrency.days_in_the_air(records)
        days | beam.Map(support.record, tmp_path / "out")
    assert_days_are_exact(support.recorded(tmp_path / "out"), datasets.FLIGHTS)
