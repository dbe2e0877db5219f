"""Format options, DataFrames, back ends, and the irregularities of real exports."""

import json
from datetime import UTC, datetime
from typing import get_args

import numpy as np
import pandas as pd
import pytest

import qgym
from qgym.workload.traces import TraceFile, source
from qgym.workload.traces.dialects import DIALECTS
from qgym.workload.traces.formats import FORMATS
from qgym.workload.traces.options import FormatName

DAY = 86_400


def get_jobs(trace):
    return np.c_[trace.times, trace.sizes].round(6).tolist()


def test_format_option_lists_every_format_and_dialect():
    assert set(get_args(FormatName)) == FORMATS.keys() | DIALECTS.keys()


def test_format_and_delimiter_override_detection(load):
    with pytest.raises(ValueError, match=r"trace\.delimiter"):
        load("time^size\n0^2\n5^3\n")
    assert get_jobs(load("time^size\n0^2\n5^3\n", delimiter="^")) == [[0, 2], [5, 3]]
    assert get_jobs(load("time\tsize\n0\t2\n5\t3\n", delimiter="tab")) == [[0, 2], [5, 3]]
    assert get_jobs(load("time,size\n0,2\n5,3\n", "log.swf", format="csv")) == [[0, 2], [5, 3]]
    headerless = "".join(f"1 {t} 0 2" + " -1" * 14 + "\n" for t in (0, 5))
    assert get_jobs(load(headerless, format="swf")) == [[0, 2], [5, 2]]
    assert get_jobs(load("time,rt\n3,3\n6,1\n", format="nginx")) == [[0, 3], [5, 1]]
    with pytest.raises(ValueError, match="did you mean 'jsonl'"):
        load("", format="ndjsonl")


@pytest.mark.parametrize("name", sorted(FORMATS.keys() - {"csv"}))
def test_wrong_format_raises_value_error(load, name):
    with pytest.raises(ValueError, match=r"log\.csv"):
        load("time,size\n0,2\n5,3\n", format=name)


def test_rows_are_parsed_alike_across_block_boundaries(load, monkeypatch):
    monkeypatch.setattr(source, "_BLOCK_LENGTH", 7)
    log = 'time,size,note\n0,2,"two\n\nlines, here"\n5,3\n# comment\n7,4,5" disk,,\n9, "1",x\n'
    assert get_jobs(load(log)) == [[0, 2], [5, 3], [7, 4], [9, 1]]
    with pytest.raises(ValueError, match="row 9, column 'size'"):
        load(log.replace('5" disk', "disk") + "11,big,x\n")


def test_unclosed_quote_is_refused(load):
    with pytest.raises(ValueError, match="row 3 has a quote that is left open"):
        load('time,size,note\n0,2,a\n5,3,"b\n7,4,c\n9,1,d\n')


def test_decomposed_accents_name_the_same_group(load):
    log = "time,size,site\n0,1,Z\u00fcrich\n1,1,Zu\u0308rich\n2,1,Bern\n"
    trace = load(log, group="site", where={"site": "Zu\u0308rich"})
    assert (trace.job_count, trace.labels) == (2, ("Z\u00fcrich",))


def test_dataframe_reads_as_its_csv(load):
    times = pd.to_datetime(["2024-03-04 09:00:00", "2024-03-04 09:00:05", "2024-03-04 09:00:07"])
    frame = pd.DataFrame({"size": [2, "NA", 3.5], "team": pd.Categorical(list("aba"))}, times)
    trace = TraceFile.parse({"data": frame, "group": "team"}, "trace").load()
    expected = load(frame.rename_axis("time").to_csv(), group="team")
    assert get_jobs(trace) == get_jobs(expected) == [[0, 2], [7, 3.5]]
    assert (trace.start, trace.labels, trace.skipped) == (expected.start, ("a",), 1)


def test_dataframe_is_copied_and_compared_by_content():
    frame = pd.DataFrame({"time": [0, 1, 10], "size": pd.to_timedelta([2, 1, 1], "s")})
    frame["tags"] = [["a"], [], None]
    before = TraceFile.parse(frame, "trace")
    frame.loc[2, "time"] = 2
    assert before.load().span == 10
    assert "3 rows" in json.dumps(before.spec())
    result = qgym.evaluate({"name": "dispatch", "servers": 1, "trace": {"data": frame}}, "lwl")
    assert result.metrics["mean_sojourn"] == pytest.approx(2)
    with pytest.raises(ValueError, match="either path"):
        TraceFile.create(path="log.csv", data=frame)


def test_size_kind_server_and_wait_are_inferred_or_given(load):
    log = "time,latency,backend,queue_time,pod\n0.000,2,b,0.5,x\n1.000,3,-,,y\n2.000,1,a,0,x\n"
    trace = load(log, size="latency")
    assert (trace.response_times.tolist(), trace.clock_resolution) == ([2, 3, 1], 0.001)
    assert (trace.server_codes.tolist(), trace.server_labels) == ([1, -1, 0], ("a", "b"))
    np.testing.assert_equal(trace.waits, [0.5, np.nan, 0])
    trace = load(log, size="latency", size_kind="service", server="pod", wait=False)
    assert (trace.response_times, trace.server_labels, trace.waits) == (None, ("x", "y"), None)
    assert load("time,size,wait\n0,1,yes\n1,1,no\n").waits is None


@pytest.mark.parametrize("date_name", ["Date", "call_date", "Day"])
@pytest.mark.parametrize("options", [{}, {"time": "Time"}], ids=str)
def test_clock_column_is_joined_with_date_column(load, date_name, options):
    rows = "2024-05-06,8:00 AM,60\n2024-05-06,11:00 AM,60\n2024-05-08,8:00 AM,60\n"
    trace = load(f"{date_name},Time,Duration\n{rows}", **options)
    assert trace.times.tolist() == [0, 3 * 3600, 2 * DAY]
    assert trace.reading.columns["time"] == [date_name, "Time"]


def test_spreadsheet_serial_dates_are_joined_with_clocks(load):
    trace = load("date,time,size\n45355,9:00,1\n45357,9:00,1\n")
    assert (trace.start, trace.span) == (datetime(2024, 3, 4, 9, tzinfo=UTC).timestamp(), 2 * DAY)


def test_unselected_json_values_do_not_affect_reading(load):
    records = [
        {"time": 0, "size": 2, "server": ["a"], "wait": {"ms": 1}, "note": "cut \ud83d"},
        {"time": 5, "size": 3, "server": ["b"], "wait": None, "note": "\U0001f600"},
    ]
    assert get_jobs(load("\n".join(map(json.dumps, records)))) == [[0, 2], [5, 3]]


def test_two_date_columns_are_refused_with_a_working_option(load):
    log = (
        "open date,close date,time,size\n2024-05-06,2024-05-09,8:00,1\n2024-05-07,2024-06-01,8:00,1"
    )
    with pytest.raises(ValueError, match=r"trace\.time=\[open date,time\]"):
        load(log)
    assert load(log, time=["open date", "time"]).span == DAY


@pytest.mark.parametrize("name", ["end_timestamp", "finishedAt", "Completion Time", "endtime"])
def test_time_column_named_like_an_end_is_moved_back(load, name):
    log = f"{name},duration\n50,50\n52,1\n"
    assert get_jobs(load(log, time=name)) == [[0, 50], [51, 1]]
    assert load(log, time=name, stamp="start").span == 2
    for other in ("send_time", "front_end_time"):
        assert load(log.replace(name, other), time=other).span == 2


@pytest.mark.parametrize("options", [{}, {"time_format": "%b %d %H:%M:%S"}], ids=str)
@pytest.mark.parametrize(
    ("dates", "span"),
    [
        (["Dec 31 23:59:00", "Jan 01 00:01:00"], 120),
        (["Jan 02 00:00:00", "Dec 30 00:00:00"], 3 * DAY),
        (["Feb 28 12:00:00", "Mar 01 12:00:00"], DAY),
        (["Dec 31 00:00:00", "Feb 29 00:00:00", "Mar 01 00:00:00"], 61 * DAY),
    ],
)
def test_dates_without_a_year(load, dates, span, options):
    assert load("time,size\n" + "".join(f"{d},1\n" for d in dates), **options).span == span


def test_invalid_time_format_raises_value_error(load):
    with pytest.raises(ValueError, match="each field at most once"):
        load("time,size\n8h/9h,1\n9h/10h,1\n", time_format="%Hh/%Hh")


def format_envoy_line(second, request, status, duration, cluster):
    return (
        f'[2024-03-04T09:00:0{second}.000Z] "{request}" {status} via_upstream - "-" 0 5 {duration} '
        f'- "-" "curl/8" "id" "shop" "10.1.1.1:80" {cluster} 127.0.0.6:1 10.1.1.1:80 10.0.0.2:2\n'
    )


def test_istio_counts_only_served_inbound_requests(load):
    get = "GET /a HTTP/1.1"
    rows = [
        (0, get, "200 -", 250, "inbound|80||"),
        (1, get, "200 -", 100, "outbound|80||stock"),
        (1, "- - -", "0 -", 90_000, "inbound|9000||"),
        (2, get, "503 UH", 4000, "inbound|80||"),
        (3, get, "500 -", 750, "inbound|80||"),
        (4, get, "200 -", 200, "outbound|80||stock"),
    ]
    log = "".join(format_envoy_line(*row) for row in rows)
    assert get_jobs(load(log)) == [[0, 0.25], [3, 0.75]]
    calls = [[0, 0.1], [3, 0.2]]
    assert get_jobs(load(log, where={"upstream_cluster": "outbound*"})) == calls
    gateway = "".join(format_envoy_line(*row) for row in rows if "outbound" in row[-1])
    assert get_jobs(load(gateway)) == calls


def format_nginx_log(*rows):
    return "".join(
        f'10.0.0.1 - - [04/Mar/2024:09:00:{second:02} +0000] "GET /" 200 5 "-" "a" {tail}\n'
        for second, tail in rows
    )


@pytest.mark.parametrize("size", ["extra_9", "upstream_response_time"])
def test_ingress_retry_keeps_field_positions(load, size):
    log = format_nginx_log(
        (1, "70 0.300 [web] [] 10.1.0.1:80 5 0.300 200 ab"),
        (5, "70 0.650 [web] [] 10.1.0.1:80, 10.1.0.2:80 150, 5 0.100, 0.500 502, 200 ac"),
        (7, "70 0.000 [web] [] - - - - ad"),
    )
    trace = load(log, size=size)
    assert get_jobs(trace) == [[0, 0.3], [3.65, 0.6]]
    assert (trace.response_times.tolist(), trace.server_codes.tolist()) == ([0.3, 0.6], [0, 1])


def test_connection_time_is_not_the_request_time(load):
    log = format_nginx_log((1, "0.300 0.300"), (4, "0.100 3.300"), (9, "0.200 8.300"))
    assert load(log).sizes.tolist() == [0.3, 0.1, 0.2]
    # Slow clients also make one timer longer than another, but then no connection is reused.
    log = format_nginx_log((1, "0.300 0.300"), (20, "0.100 3.300"), (40, "0.200 8.300"))
    with pytest.raises(ValueError, match=r"trace\.size=extra_3 .* trace\.size=extra_4"):
        load(log)
    assert load(log, size="extra_3").span == pytest.approx(39.1)
    assert load(log, size="extra_4").span == pytest.approx(31)


def test_msec_field_gives_a_finer_clock(load):
    log = format_nginx_log((1, "0.300 1709542801.400"), (1, "0.100 1709542801.950"))
    assert get_jobs(load(log)) == [[0, 0.3], [0.75, 0.1]]


def test_apache_time_with_milliseconds(load):
    line = '::1 - - [04/Mar/2024 09:00:0{} +0100] "GET / HTTP/1.1" 200 5 {}\n'
    log = line.format("0.250", 100_000) + line.format("2.000", 300_000)
    assert get_jobs(load(log)) == [[0, 0.1], [1.75, 0.3]]


def test_jmeter_sub_results_with_url_labels(load):
    rows = [(0, 300, "Shop", 1), (0, 200, "http://a/", 1), (0, 90, "http://a/x", 1)]
    rows += [(90, 110, "http://a/y", 1), (200, 100, "http://a/z", 1)]
    rows += [(0, 310, "Other", 2), (300, 0, "Next", 1), (300, 50, "Last", 1)]
    log = "timeStamp,elapsed,label,threadName\n" + "".join(
        f"{1_709_542_800_000 + start},{elapsed},{label},Users 1-{thread}\n"
        for start, elapsed, label, thread in rows
    )
    assert get_jobs(load(log)) == [[0, 0.3], [0, 0.31], [0.3, 0], [0.3, 0.05]]


def test_swf_partial_executions_and_time_zone(load):
    rows = [(1, 0, 90, 1), (1, 0, 50, 2), (1, -1, 40, 3), (2, 7, 10, 2), (2, -1, 20, 4)]
    header = "; UnixStartTime: 1719835200\n; TimeZone: 3600\n; TimeZoneString: Europe/Berlin\n"
    body = "".join(
        f"{n} {t} 0 {run}{' -1' * 6} {status}{' -1' * 7}\n" for n, t, run, status in rows
    )
    trace = load(header + body)
    assert (get_jobs(trace), trace.skipped) == ([[0, 90], [7, 30]], 0)
    assert trace.start == datetime(2024, 7, 1, 14, tzinfo=UTC).timestamp()


def test_fixed_width_value_that_overflows_shifts_later_columns(load):
    log = (
        "JobID                Submit    CPUTime    Elapsed      State \n"
        "------- ------------------- ---------- ---------- ---------- \n"
        "1       2024-03-04T09:00:00   00:20:00   00:05:00  COMPLETED \n"
        "2       2024-03-04T09:01:00 400-00:00:00 12-12:00:01  COMPLETED \n"
        "3       2024-03-04T09:02:00 100-00:00:00   01:00:00    RUNNING \n"
    )
    assert get_jobs(load(log)) == [[0, 300], [60, 12.5 * DAY + 1]]
