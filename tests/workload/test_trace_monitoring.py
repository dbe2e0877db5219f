"""Prometheus, CloudWatch, Grafana, interval labels, and latency summaries as sizes."""

import json

import numpy as np
import pytest
from scipy import stats

from qgym.workload import Distribution, Exponential, Histogram, Quantiles
from qgym.workload.traces import TraceFile

EPOCH = 1_709_542_800


def format_matrix(*series):
    results = [
        {"metric": labels, "values": [[EPOCH + t, str(v)] for t, v in samples.items()]}
        for labels, samples in series
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": results}})


def get_counts(trace):
    return trace.intervals.counts.tolist()


def test_counters_of_several_series_are_differenced_one_by_one(load):
    log = format_matrix(
        ({"__name__": "requests_total", "pod": "a"}, {0: 100, 60: 130, 120: 5, 180: 25}),
        # This series starts late and misses a scrape.
        ({"__name__": "requests_total", "pod": "b"}, {60: 9000, 180: 9100}),
    )
    assert get_counts(load(log)) == [30, 55, 70]
    assert get_counts(load(log, where={"pod": "a"})) == [30, 5, 20]
    assert np.bincount(load(log, group="pod").groups).tolist() == [55, 100]


def test_prometheus_rates_need_count_type_and_describe_the_past(load):
    log = format_matrix(({"pod": "a"}, {60: 1, 120: 2, 180: "NaN"}), ({"pod": "b"}, {120: 0.5}))
    with pytest.raises(ValueError, match=r"trace\.count_type=rate"):
        load(log)
    trace = load(log, count_type="rate")
    assert get_counts(trace) == [60, 150]
    assert trace.start + trace.intervals.edges[0] == pytest.approx(EPOCH)


def test_overlapping_exports_count_each_sample_once(tmp_path):
    for name, samples in (("a", {0: 1, 60: 1}), ("b", {60: 1, 120: 2})):
        (tmp_path / f"{name}.json").write_text(format_matrix(({"job": "shop"}, samples)))
    trace = TraceFile.create(path=str(tmp_path / "*.json"), count_type="rate").load()
    assert get_counts(trace) == [60, 60, 120]


def test_different_metrics_are_not_added_up_unasked(load):
    series = [({"__name__": f"{name}_total"}, {0: 0, 60: 9}) for name in ("errors", "requests")]
    with pytest.raises(ValueError, match=r"several metrics.*trace\.where=\{__name__:"):
        load(format_matrix(*series))
    assert get_counts(load(format_matrix(*series), where={"__name__": "requests_total"})) == [9]


def test_instant_query_is_refused(load):
    data = {"resultType": "vector", "result": [{"metric": {}, "value": [EPOCH, "1"]}]}
    with pytest.raises(ValueError, match="query_range"):
        load(json.dumps({"data": data}))


@pytest.mark.parametrize(("unit", "factor"), [("seconds", 1), ("milliseconds", 1000)])
def test_prometheus_histogram_gives_counts_and_sizes(load, unit, factor):
    name, gains = f"latency_{unit}", {0.1: 500, 0.3: 900, 1: 1000, np.inf: 1000}
    series = [
        ({"__name__": f"{name}_bucket", "le": str(le * factor)}, {0: 7, 60: 7 + n, 120: 7 + 2 * n})
        for le, n in gains.items()
    ]
    trace = load(format_matrix(*series))
    assert get_counts(trace) == [1000, 1000]
    assert trace.mean_size == pytest.approx(0.5 * 0.05 + 0.4 * 0.2 + 0.1 * 0.65)
    assert "includes queueing" in trace.reading.warnings[0]
    series.append(({"__name__": f"{name}_sum"}, {0: 0, 60: 100 * factor, 120: 260 * factor}))
    series.append(({"__name__": f"{name}_count"}, {0: 0, 60: 1000, 120: 2000}))
    trace = load(format_matrix(*series))
    assert (get_counts(trace), trace.mean_size) == ([1000, 1000], pytest.approx(0.13))
    assert trace.drawn_from.cdf([0.1, 0.3]) == pytest.approx([0.5, 0.9], abs=1e-3)
    assert load(format_matrix(*series), sizes=Exponential(mean=2)).mean_size == 2


def test_cloudwatch_metric_data_with_percentiles(load):
    times = ["2024-03-04T09:05:00+00:00", "2024-03-04T09:00:00+00:00"]
    series = {"RequestCount": [300, 100], "Latency p50": [0.2, 0.1], "Latency p99": [0.8, 0.4]}
    results = [
        {"Id": f"m{i}", "Label": label, "Timestamps": times, "Values": values}
        for i, (label, values) in enumerate(series.items())
    ]
    results[0]["StatusCode"] = "PartialData"
    trace = load(json.dumps({"MetricDataResults": results, "Messages": []}, indent=4))
    assert get_counts(trace) == [100, 300]
    # Two lognormals with one shape, weighted by their requests.
    sigma = np.log(4) / stats.norm.ppf(0.99)
    assert trace.mean_size == pytest.approx(0.175 * np.exp(sigma**2 / 2), rel=0.005)
    assert "PartialData" in trace.reading.warnings[0]


def test_cloudwatch_metric_statistics(load):
    def format_datapoints(**fields):
        points = [{"Timestamp": f"2024-03-04T09:0{m}:00Z", **fields} for m in (2, 0, 1)]
        return json.dumps({"Label": "Metric", "Datapoints": points}, indent=4)

    assert get_counts(load(format_datapoints(Sum=40.0, SampleCount=3, Unit="Count"))) == [40] * 3
    percentiles = {"p50": 100.0, "p99.9": 900.0}
    log = format_datapoints(SampleCount=7.0, Unit="Milliseconds", ExtendedStatistics=percentiles)
    trace = load(log)
    assert get_counts(trace) == [7] * 3
    assert trace.drawn_from.quantile([0.5, 0.999]) == pytest.approx([0.1, 0.9], rel=0.01)


def test_cloudwatch_console_csv(load):
    header = "Id,m1\nStatusCode,Complete\nMessages,\nFull label,AWS/ELB RequestCount\nLabel,Hits\n"
    log = header + "2024/03/04 09:00:00,4\n2024/03/04 09:01:00,6\n"
    assert get_counts(load(log, count="Hits")) == [4, 6]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["900 req/s", "1.50K req/s", "0"], [9000, 15_000, 0]),
        (["60 req/m", "1.2K ops/min", "30 rpm"], [10, 200, 5]),
        (["950", "1.25 K", "0.002 Mil"], [950, 1250, 2000]),
        (['"1,5 K"', "2k", "7"], [1500, 2000, 7]),
    ],
)
def test_grafana_formatted_numbers(load, cells, expected):
    rows = "".join(f"2024-03-04 09:00:{10 * i:02},{cell}\n" for i, cell in enumerate(cells))
    assert get_counts(load(f'sep=,\n"Time","shop"\n{rows}', count="shop")) == expected


def test_counts_in_other_units_are_refused(load):
    with pytest.raises(ValueError, match="'3 ms' is not a count"):
        load("time,shop\n0,3 ms\n60,4 ms\n", count="shop")
    with pytest.raises(ValueError, match="'3 MB/s' is not a count"):
        load("time,shop\n0,3 MB/s\n60,4 MB/s\n", count="shop")


def test_several_count_columns_with_percentile_columns(load):
    log = "Time,a,b,p50,p95\n0,3,,100 ms,1 s\n60,4,5,100 ms,1 s\n"
    trace = load(log, count=["a", "b"])
    assert get_counts(trace) == [3, 9]
    assert trace.drawn_from.quantile([0.5, 0.95]) == pytest.approx([0.1, 1], rel=0.01)


@pytest.mark.parametrize(
    ("labels", "minutes"),
    [
        (["08:00-08:30", "08:30-09:00", "09:00-09:30"], [0, 30, 60, 90]),
        (["11AM-12PM", "12PM-1PM", "1PM-2PM"], [0, 60, 120, 180]),
        (["10-11am", "11-12pm", "12-1pm"], [0, 60, 120, 180]),
        (["8:00 AM – 8:14 AM", "8:15 AM – 8:29 AM", "8:30 AM – 9:29 AM"], [0, 15, 30, 90]),
        (["23:00 to 23:30", "23:30 to 00:00", "00:00 to 00:30"], [0, 30, 60, 90]),
        (["2024-03-04 08:00-09:00", "2024-03-05 08:00-09:00"], [0, 60, 1440, 1500]),
        (["08:00-08:30"], [0, 30]),
    ],
    ids=lambda value: ascii(value)[:25],
)
def test_interval_labels(load, labels, minutes):
    log = "slot,calls\n" + "".join(f"{label},10\n" for label in labels)
    trace = load(log, time="slot", count="calls")
    edges = trace.intervals.edges
    assert (edges - edges[0]) / 60 == pytest.approx(minutes)
    assert trace.job_count == 10 * len(labels)


def test_interval_labels_with_date_column(load):
    log = "Date,Interval,Calls\n2024-03-04,08:00-08:30,5\n2024-03-05,08:00-08:30,7\n"
    assert get_counts(load(log, time="Interval", count="Calls")) == [5, 0, 7]


@pytest.mark.parametrize(
    "time_format",
    ["2024-03-04 {}-05:00", "2024-03-04T{}:00-05:00", "13/03/2024 {} -05:00", "{}-05:00"],
)
def test_utc_offset_is_not_an_interval(load, time_format):
    rows = "".join(f"{time_format.format(clock)},10\n" for clock in ("03:00", "03:30", "04:00"))
    assert load(f"time,calls\n{rows}", count="calls").rate == pytest.approx(30 / 5400)


def test_times_with_several_utc_offsets_or_dashes_are_not_intervals(load):
    rows = "".join(f"2024-03-04T0{9 - hours}:00:0{hours}-0{hours}:00,1\n" for hours in (5, 6, 7))
    assert load(f"time,size\n{rows}").times.tolist() == [0, 1, 2]
    log = "time,size\n2024-03-04 09-10,1\n2024-03-04 09-15,1\n"
    assert load(log, time_format="%Y-%m-%d %H-%M").span == 300


def test_quantiles_of_a_lognormal_give_its_moments():
    expected = stats.lognorm(0.8, scale=0.2)
    sizes = Quantiles(p50=expected.ppf(0.5), p90=expected.ppf(0.9), p99=expected.ppf(0.99))
    assert sizes.moment(1) == pytest.approx(expected.mean(), rel=1e-3)
    assert sizes.moment(2) == pytest.approx(expected.moment(2), rel=1e-2)
    assert Distribution.parse(sizes.spec(), "sizes") == sizes


def test_histogram_of_an_exponential_extrapolates_its_tail():
    bounds = np.arange(1, 21) / 10
    sizes = Histogram(bounds=bounds, counts=[*stats.expon.cdf(bounds), 1], cumulative=True)
    assert sizes.moment(1) == pytest.approx(1, rel=2e-3)
    assert sizes.quantile(0.99) == pytest.approx(np.log(100), rel=2e-3)
    assert stats.kstest(sizes.sample(2000, seed=1), "expon").pvalue > 0.001
