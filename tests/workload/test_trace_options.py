"""Units, durations, compact dates, filters, several files, tied times and counts."""

import gzip
import re
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

from qgym.workload import Deterministic, Exponential
from qgym.workload.traces import Replay, TraceFile, summarise

MONDAY_NINE = datetime(2024, 3, 4, 9, tzinfo=UTC).timestamp()


def csv(header, *rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def sized(*sizes):
    return csv("time,duration", *((10 * i, f'"{size}"') for i, size in enumerate(sizes)))


def timed(*times):
    return csv("time,duration", *((time, 1) for time in times))


def said(trace):
    summary = summarise(Replay(trace, 1.0))
    return "\n".join(summary["lines"] + summary["warnings"])


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["250ms", "1.5s", "80ms", "2m3s", "40ms"], [0.25, 1.5, 0.08, 123, 0.04]),
        (["04:35", "02:10", "11:05", "00:48", "03:00"], [275, 130, 665, 48, 180]),
        (["1-02:03:04", "00:00:07", "2-00:30", "01:02.500"], [93_784, 7, 174_600, 62.5]),
        (["5 min", "2 Hours", "750µs", "0"], [300, 7200, 75e-5, 0]),
        (["PT1M30S", "P1DT1H", "1h 2m 3.5s", "1m500ms"], [90, 90_000, 3723.5, 60.5]),
        (["0 days 00:00:01.500000", "1 day, 0:00:01", "1.02:00:00"], [1.5, 86_401, 93_600]),
        (["1,5 s", "20 ms"], [1.5, 0.02]),
        (["0", "0", "0", "2s"], [0, 0, 0, 2]),
    ],
    ids=lambda value: ascii(value)[:25],
)
def test_durations(load, cells, seconds):
    np.testing.assert_allclose(load(sized(*cells)).sizes, seconds)


def test_two_fields_are_minutes_and_seconds_with_a_warning_until_confirmed(load):
    log = sized("04:35", "02:10")
    assert "trace.size_unit=h" in load(log).reading.warnings[0]
    confirmed = load(log, size_unit="min")
    assert (confirmed.sizes.tolist(), confirmed.reading.warnings) == ([275, 130], [])
    assert load(log, size_unit="h").sizes.tolist() == [16_500, 7800]


def test_only_size_unit_scales_sizes(load):
    log = csv("time,duration,guess", (0, 200, 100), (1000, 300, "NA"), (2000, 400, 300))
    assert load(log, time_unit="ms").sizes.tolist() == [200, 300, 400]
    trace = load(log, size_unit="ms", estimate="guess")
    assert trace.times.tolist() == [0, 1000, 2000]
    assert (trace.sizes.tolist(), trace.estimates.tolist()) == ([0.2, 0.3, 0.4], [0.1, 0.2, 0.3])
    assert "1 jobs lack an estimate" in said(trace)
    assert load(sized("2s", "3s"), size_unit="ms").sizes.tolist() == [2, 3]


@pytest.mark.parametrize(
    "spelling", ["%Y%m%d%H%M%S", "%Y%m%d%H%M%S000", "%Y%m%dT%H%M%SZ", "%Y%m%d-%H%M%S.%f"]
)
def test_compact_stamps(load, spelling):
    stamps = pd.date_range("2024-03-04 09:58", periods=5, freq="min").strftime(spelling)
    trace = load(timed(*stamps))
    assert (trace.times[-1], trace.start) == (240, MONDAY_NINE + 58 * 60)


DAYS = csv("date,clock,duration", *((d, c, 9) for d in (240304, 240306) for c in ("9:00", "15:00")))


@pytest.mark.parametrize(
    ("content", "options", "span"),
    [
        (timed(20240130, 20240130, 20240131, 20240202), {}, 259_200),
        (timed(240101, 240201), {}, 31 * 86_400),
        (timed(202403040958, 202403041002), {}, 240),
        (timed("095800", "100200"), {}, 240),
        (DAYS, {"time": ["date", "clock"]}, 194_400),
        (timed(1_700_000_000_000, 1_700_000_004_000), {}, 4),
        (timed(1_700_000_000_000_000, 1_700_000_004_000_000), {}, 4),
        (timed(45332.5, 45333), {}, 43_200),
        (timed("1 May 2024 1:00 CET", "1 May 2024 3:00 CEST"), {}, 3600),
        (timed("01/02/2024 10:00", "02/02/2024 10:00"), {}, 86_400),
        (timed(0, 0), {"interval": 2}, 1),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_following_a_refusal_s_first_advice_reads_the_file(load, content, options, span):
    with pytest.raises(ValueError, match=r"trace\.") as refusal:
        load(content, **options)
    advice = str(refusal.value).partition("; ")[2].replace(" to true", "=true")
    found = re.search(r"'trace\.(\w+)=([^']+)'", advice) or re.search(
        r"trace\.(\w+)=(\{.*?\}|[^ ,]+)", advice
    )
    key, value = found.groups()
    value = value if "%" in value else yaml.safe_load(value.replace(":", ": "))
    assert load(content, **options, **{key: value}).times[-1] == span


@pytest.mark.parametrize(
    ("content", "options", "message", "remedy"),
    [
        (sized("2s", "3s", "4"), {}, "has no unit.*trace.size_unit", {"size_unit": "s"}),
        (sized("2s", "3s", "soon"), {}, "row 4.*trace.missing", {"missing": ["soon"]}),
        (sized(1, 2, "5M"), {}, "row 4.*trace.missing", {"missing": ["5M"]}),
        (timed(1, 2, "Total"), {}, "row 4.*trace.missing", {"missing": ["Total"]}),
        (timed("24/12/31", "25/01/01"), {}, "the year.*time_format", {"time_format": "%y/%m/%d"}),
        (timed("24-Mar-04", "24-Mar-05"), {}, "the year", {"time_format": "%y-%b-%d"}),
        ("time,calls\n0,3\n60,4\n", {}, "trace.count", {"count": "calls"}),
        ("time,calls\n0,3\n60,4\n", {}, "trace.size=false", {"size": False}),
        ("time,calls\n0,3\n", {"count": "calls"}, "trace.interval", {"interval": 60}),
        (sized(1, 2), {"sizes": Exponential(mean=2)}, "trace.size=false", {"size": False}),
        (
            "from,to\n0,4\n5,1700000001\n1700000002,1700000001\n1,2\n",
            {"time": "from", "size": ["from", "to"]},
            "before the start.*trace.missing",
            {"missing": [1700000001]},
        ),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_the_option_that_a_refusal_names_works(load, content, options, message, remedy):
    with pytest.raises(ValueError, match=message):
        load(content, **options)
    assert len(load(content, **options, **remedy).times) >= 2


def test_an_order_of_day_and_month_that_changes_no_gap_is_still_mentioned(load):
    log = timed("01/02/03 10:00", "01/02/03 11:00")
    assert "trace.day_first" in load(log).reading.warnings[0]
    assert "from 2003-01-02 10:00:00" in said(load(log, day_first=False))


def test_start_and_end_may_be_times_of_day(load):
    rows = [("2024-03-04", f"{h}:00:00", f"{h}:01:00", f"{h}:06:00") for h in (7, 10, 13, 21)]
    rows.append(("2024-03-04", "23:50:00", "23:58:00", "00:03:00"))
    trace = load(
        csv("date,arrive,start,end", *rows), time=["date", "arrive"], size=["start", "end"]
    )
    assert trace.sizes.tolist() == [300] * 5


def test_rows_that_lack_both_values_count_as_skipped_but_blank_ones_do_not(load):
    log = "id,time,duration\na,,\nb,,\n,,\n\nc,,\nd,0,2\ne,5,2\nf,9,\ng,12,2\n"
    assert load(log).skipped == load(log.encode("utf-16")).skipped == 4


def test_a_size_that_may_be_bytes_is_named_as_a_guess(load):
    log = csv("time,size,request_time", (0, 5000, 0.2), (1, 5100, 0.2))
    assert "size from 'size' (guessed" in said(load(log))
    assert "trace.size=request_time" in load(log).reading.warnings[0]
    assert load(log, size="request_time").response_times is not None


CALLS = csv(
    "time,outcome,http.code,duration",
    *[(30, "served", 200, 3), (0, "served", 200.0, 1), (10, "hung_up", 503, "junk")],
    *[(20, "Served late", 201, 2), (40, "", 404, 4)],
)


@pytest.mark.parametrize(
    ("where", "sizes"),
    [
        ({"outcome": "served"}, [1, 3]),
        ({"Outcome": ["served", None]}, [1, 3, 4]),
        ({"http.code": 200}, [1, 3]),
        ({"http": {"code": "2*"}}, [1, 2, 3]),
        ({"outcome": {"not": "hung_up"}, "http.code": {"not": [200]}}, [2, 4]),
        ({2: "*erved*"}, [1, 2, 3]),
    ],
    ids=str,
)
def test_where_keeps_rows_before_they_are_parsed(load, where, sizes):
    trace = load(CALLS, where=where)
    assert (trace.sizes.tolist(), trace.skipped) == (sizes, 0)
    assert f"not matching trace.where: {5 - len(sizes)}" in said(trace)
    file = TraceFile.create(path="log.csv", where=where)
    assert TraceFile.parse(file.spec(), "trace").where == file.where


def test_a_value_that_no_row_has_is_reported_with_those_that_some_have(load):
    with pytest.raises(ValueError, match=r"no row is left.*'srved'.*\['served'"):
        load(CALLS, where={"outcome": "srved"})
    assert "'lost'" in load(CALLS, where={"outcome": ["served", "lost"]}).reading.warnings[0]


def test_a_row_that_is_left_out_keeps_its_gap(load):
    log = csv("time,kind,size", (0, "a", 1), (5, "b", 1), (7, "a", 1))
    assert load(log, gaps=True, where={"kind": "a"}).times.tolist() == [0, 12]


def test_estimates_groups_and_the_start_survive_sorting_and_splitting(load):
    rows = [(f"2024-03-04T09:00:0{t}+02:00", t + 1, 10 * t, "ba"[t % 2]) for t in (3, 0, 2, 1)]
    options = {"estimate": "guess", "group": "team"}
    trace = load(csv("time,size,guess,team", *rows), part="test", **options)
    assert (trace.sizes.tolist(), trace.estimates.tolist()) == ([3, 4], [20, 30])
    assert [trace.labels[code] for code in trace.groups] == ["b", "a"]
    assert trace.start == MONDAY_NINE + 2
    assert load(timed(0, 5)).start is None
    assert load(timed(45355.375, 45356), time_unit="d").start == pytest.approx(MONDAY_NINE)


def test_a_stamp_at_the_end_is_moved_back_by_the_duration(load):
    trace = load(csv("time,size", (10, 1), (12, 8), (13, 2)), stamp="end")
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 5, 7], [8, 1, 2])


def test_several_files_are_merged_and_agree_on_the_order_of_a_date(tmp_path):
    (tmp_path / "a.log").write_text("size,time\n2,13/02/2024 00:00\n")
    (tmp_path / "a.log.1.gz").write_bytes(gzip.compress(b"time,size\n01/02/2024 00:00,1\n"))
    (tmp_path / "a.log.2").write_text("")
    names = [tmp_path / "a.log", tmp_path / "a.log.1.gz", tmp_path / "a.log"]
    for path in (str(tmp_path / "a.log*"), names):
        trace = TraceFile.parse(path, "trace").load()
        assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 12 * 86_400], [1, 2])
    (tmp_path / "a.log.3").write_text("time,size\n14/02/2024 00:00,big\n")
    with pytest.raises(ValueError, match=r"a\.log\.3, row 2, column 'size'"):
        TraceFile(path=str(tmp_path / "a.log*")).load()
    with pytest.raises(ValueError, match=r"cannot read the trace .*b\*"):
        TraceFile(path=str(tmp_path / "b*")).load()
    with pytest.raises(ValueError, match=r"is a folder.*/\*"):
        TraceFile(path=str(tmp_path)).load()


def test_tied_times_are_spread_over_the_tick_of_the_clock(load):
    log = timed(*[60] * 4, *[120] * 2, 240)
    assert load(log, ties="even").times.tolist() == [0, 15, 30, 45, 60, 90, 180]
    assert load(log, ties="even", interval=4).times.tolist() == [0, 1, 2, 3, 60, 62, 180]
    first, second = (load(log, ties="random", seed=seed) for seed in (1, 2))
    assert first.reading.drawn
    assert (np.diff(first.times) > 0).all()
    assert not np.array_equal(first.times, second.times)


# Five minutes each, with no row for 09:10 and none for 09:15.
COUNTS = csv(
    "timestamp,calls", *((f"2024-03-04 09:{m:02}", n) for m, n in [(0, 900), (5, 300.0), (20, 600)])
)


def per_interval(trace, first=MONDAY_NINE):
    return np.bincount(((trace.start + trace.times - first) // 300).astype(int)).tolist()


def test_counts_become_uniform_arrivals_with_drawn_sizes(load):
    trace = load(COUNTS, count="calls", sizes=Exponential(mean=0.2))
    assert per_interval(trace) == trace.intervals.counts.tolist() == [900, 300, 0, 0, 600]
    assert trace.intervals.observed.tolist() == [True, True, False, False, True]
    assert stats.kstest((trace.start + trace.times) % 300 / 300, "uniform").pvalue > 0.001
    assert stats.kstest(trace.sizes / 0.2, "expon").pvalue > 0.001
    assert Replay(trace, 1.0).load == pytest.approx(1800 * 0.2 / 1500)
    assert "2 intervals (40.0%) have no count and are taken to have no arrivals" in said(trace)
    assert "the default" in load(COUNTS, count="calls").reading.warnings[0]


def test_options_for_counts(load):
    def counts(content=COUNTS, first=MONDAY_NINE, **options):
        return per_interval(load(content, count="calls", **options), first)

    assert counts(unobserved="interpolate") == [900, 300, 400, 500, 600]
    assert counts(first=MONDAY_NINE - 300, stamp="end") == [900, 300, 0, 0, 600]
    rates = COUNTS.replace("900", "0.5").replace("300.0", "1").replace("600", "0.1")
    assert counts(rates, count_type="rate") == [150, 300, 0, 0, 30]
    assert (
        "count_type=rate" in load(rates, count="calls", sizes=Deterministic()).reading.warnings[0]
    )
    dropped = load(COUNTS, count="calls", unobserved="drop")
    assert (dropped.rate, dropped.start) == (pytest.approx(2), None)
    totals = csv("time,calls", *enumerate([100, 103, 110, 4, 9]))
    counter = load(totals, count="calls", count_type="cumulative")
    assert counter.intervals.counts.tolist() == [3, 7, 4, 5]
    rising = csv("time,calls", *((t, 5 * t) for t in range(9)))
    assert "cumulative" in said(load(rising, count="calls"))
    late = load(COUNTS, count="calls", part="test")
    assert late.intervals.counts.tolist() == [300, 0, 0, 600]


def test_counts_of_several_series_keep_their_groups_and_sizes(load):
    log = csv("time,host,n,mean", (0, "a", 2, 1), (0, "b", 3, 5), (60, "a", 4, 1), (60, "b", 0, 5))
    trace = load(log, count="n", group="host", size="mean")
    assert trace.intervals.counts.tolist() == [5, 4]
    assert trace.sizes[trace.groups == 1].tolist() == [5, 5, 5]


def test_the_peak_hour_is_the_busiest_of_all_hours(load):
    times = [0, 3000, 4000, 6000, 20_000]
    replay = Replay(load(csv("time,size", *((t, 900) for t in times))), speed=0.5, servers=3)
    assert replay.peak_load == pytest.approx(3 * 900 / 3600 / 1.5)
