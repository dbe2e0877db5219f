"""The exports of Slurm, JMeter, tracing systems and proxies, each holding the same three jobs."""

import gzip
import json

import numpy as np
import pytest

from qgym.workload import Exponential

# Seconds after 2024-03-04 09:00:00 UTC, and durations.
EPOCH = 1_709_542_800
JOBS = [(0, 0.25), (2, 3.0), (3, 0.5)]


def assert_jobs(trace, name, skipped=0, excluded=0):
    np.testing.assert_allclose(np.c_[trace.times, trace.sizes], JOBS, atol=1e-6)
    assert trace.start == pytest.approx(EPOCH, abs=1e-6)
    assert name in trace.reading.format
    assert (trace.skipped, trace.reading.excluded.total()) == (skipped, excluded)


NINE, TEN = "2024-03-04T09:00:00", "2024-03-04T10:00:00"
SACCT = [
    ["JobID", "JobName", "Submit", "Start", "End", "Elapsed", "Timelimit", "State"],
    ["101", "my job", NINE, NINE, "2024-03-04T09:40:00", "00:40:00", "1:00:00", "COMPLETED"],
    ["101.batch", "batch", NINE, NINE, "2024-03-04T09:40:00", "00:40:00", "", "COMPLETED"],
    ["101.0", "step", NINE, NINE, "2024-03-04T09:30:00", "00:30:00", "", "COMPLETED"],
    ["102_7", "array", TEN, TEN, "2024-03-05T12:03:04", "1-02:03:04", "2-00:00:00", "TIMEOUT"],
    ["102_7.extern", "extern", TEN, TEN, "2024-03-05T12:03:04", "1-02:03:04", "", "COMPLETED"],
    ["103+0", "mixed", TEN, TEN, "2024-03-04T10:04:35", "04:35", "UNLIMITED", "CANCELLED by 5"],
    ["102_[8-9]", "array", TEN, "Unknown", "Unknown", "00:00:00", "10:00", "PENDING"],
    ["104", "gone", TEN, "None", TEN, "00:00:00", "10:00", "CANCELLED by 5"],
    ["105", "going", TEN, TEN, "Unknown", "00:07:00", "10:00", "RUNNING"],
]


def fixed_width(rows):
    widths = [12, 10, 19, 19, 19, 10, 10, 10]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    cut = [
        [
            (c if len(c) <= w else c[: w - 1] + "+").rjust(w)
            for c, w in zip(row, widths, strict=True)
        ]
        for row in rows
    ]
    return "".join(" ".join(row) + " \n" for row in cut)


@pytest.mark.parametrize(
    "content",
    [
        "".join("|".join(row) + "\n" for row in SACCT),
        "".join("|".join(row) + "|\n" for row in SACCT),
        "".join(",".join(row) + "\r\n" for row in SACCT),
        fixed_width(SACCT),
        "".join(",".join(row) + "\n" for row in SACCT).replace("JobID", "Job ID"),
    ],
    ids=["parsable2", "parsable", "delimiter", "fixed", "renamed"],
)
@pytest.mark.parametrize(
    "options", [{}, {"time": "Submit", "size": "Elapsed"}, {"size": ["Start", "End"]}], ids=str
)
def test_sacct_counts_finished_jobs_without_their_steps(load, content, options):
    trace = load(content, estimate="Timelimit", **options)
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 3600, 3600], [2400, 93_784, 275])
    assert trace.estimates[:2].tolist() == [3600, 172_800]
    assert trace.reading.skipped == {"never started": 2, "still running": 1} | {
        "without a time or a size": 0
    }
    assert (trace.reading.excluded["job steps"], trace.reading.warnings) == (3, [])


def test_sacct_without_a_header_or_without_ids(load):
    bare = "".join("|".join(row) + "\n" for row in SACCT[1:7])
    assert load(bare, time=3, size=6).sizes.tolist() == [2400, 93_784, 275]
    trace = load("".join("|".join(row[1:]) + "\n" for row in SACCT))
    assert trace.reading.excluded["job steps"] == 2
    assert "--allocations" in trace.reading.warnings[0]


def jmeter_rows(end=0):
    return [
        f"{1000 * (EPOCH + t + end * s):.0f},{1000 * s:.0f},Home,200,OK,Users 1-1,text,true,,512"
        for t, s in JOBS
    ]


JMETER = (
    "timeStamp,elapsed,label,responseCode,responseMessage,threadName,dataType,success,why,bytes"
)


def test_jmeter_csv(load):
    rows = jmeter_rows()
    assert_jobs(load("\n".join([JMETER, *rows])), "JMeter")
    assert_jobs(load("\n".join(rows), "bare.jtl"), "JMeter")
    assert_jobs(load("\n".join([JMETER, *jmeter_rows(end=1)]), stamp="end"), "JMeter")
    total = '"Number of samples in transaction : 2, number of failing samples : 0"'
    more = [rows[0].replace("Home", f"Home-{n}") for n in (0, 1)]
    more.append(rows[0].replace("Home,200,OK", f"Visit,200,{total}"))
    log = "\n".join([JMETER, *rows, *more, rows[0].replace("true", "false")])
    assert_jobs(load(log, size="elapsed", where={"success": True}), "JMeter", excluded=4)


def test_format_table_disables_the_units_of_a_dialect(load):
    log = "\n".join([JMETER, *jmeter_rows()])
    assert_jobs(load(log, size="elapsed", time_unit="ms"), "JMeter")
    trace = load(log, size="elapsed", time_unit="ms", format="table")
    assert (trace.sizes.tolist(), trace.size_kind) == ([250, 3000, 500], "service")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("timeStamp,elapsed\n0,2\n5,3\n", {"size": "elapsed"}),
        ("timeStamp,elapsed\n2024-03-04 09:00:00,2\n2024-03-04 09:00:05,3\n", {"size": "elapsed"}),
        ("time size\n0 2\n- -\n5 3\n", {}),
        ("JobID,arrival,Start,End,size\n1.1,0,1,9,2\n2,5,9,20,3\n", {}),
        ("JobID,Submit,Elapsed\n1.0,0,2\n2.0,5,3\n", {}),
        ('{"traceId":"a","id":1,"timestamp":0,"duration":2}\n{"timestamp":5,"duration":3}', {}),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_table_that_only_resembles_an_export_is_read_as_it_stands(load, content, options):
    trace = load(content, **options)
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 5], [2, 3])


def test_jmeter_xml(load):
    a, b, c = (f'<httpSample t="{1000 * s:.0f}" ts="{EPOCH + t}000" lb="Home"' for t, s in JOBS)
    log = (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<testResults version="1.2">\n{a}>{c}/>'
        "<responseData>&#x0;&lt;html&gt;</responseData></httpSample>\n"
        f'<sample t="9" ts="{EPOCH}000" rm="Number of samples in transaction : 2">'
        f"{b}/>{c}/></sample>"
    )
    assert_jobs(load(log + "\n</testResults>\n"), "JMeter", excluded=2)
    # A test that was killed leaves the file open.
    assert_jobs(load(log, "killed.jtl"), "JMeter", excluded=2)
    with pytest.raises(ValueError, match="entities"):
        load(log.replace("<testR", '<!DOCTYPE a [<!ENTITY b "c">]><testR'))


def zipkin(number, start, size):
    def span(name, service, kind, lasting, **more):
        times = {"timestamp": (EPOCH + start) * 10**6, "duration": int(lasting * 1e6)}
        local = {"localEndpoint": {"serviceName": service}}
        return {"traceId": f"t{number}", "id": name, "kind": kind, **times, **local, **more}

    call = {"parentId": "a"}
    return [
        span("b", "db", "SERVER", size / 5, shared=True, **call),
        span("b", "web", "CLIENT", size / 2, **call),
        span("a", "web", "SERVER", size, tags={"http.method": "GET"}),
    ]


def jaeger(number, start, size):
    def span(name, parent, process, lasting):
        references = [{"refType": "CHILD_OF", "traceID": f"t{number}", "spanID": parent}]
        return {
            **{"traceID": f"t{number}", "spanID": name, "processID": process},
            **{"startTime": (EPOCH + start) * 10**6, "duration": int(lasting * 1e6)},
            "references": references if parent else [],
            "tags": [{"key": "http.method", "type": "string", "value": "GET"}],
        }

    spans = [
        span("a", "", "p1", size),
        span("b", "a", "p1", size / 2),
        span("c", "b", "p2", size / 5),
    ]
    processes = {"p1": {"serviceName": "web"}, "p2": {"serviceName": "db"}}
    return {"traceID": f"t{number}", "spans": spans, "processes": processes}


def otlp(number, start, size, root=""):
    def batch(service, name, parent, kind, lasting):
        span = {"traceId": f"t{number}", "spanId": name, "parentSpanId": parent, "kind": kind}
        span["startTimeUnixNano"] = str((EPOCH + start) * 10**9)
        span["endTimeUnixNano"] = str((EPOCH + start) * 10**9 + int(lasting * 1e9))
        span["attributes"] = [{"key": "http.method", "value": {"stringValue": "GET"}}]
        named = {"attributes": [{"key": "service.name", "value": {"stringValue": service}}]}
        return {"resourceSpans": [{"resource": named, "scopeSpans": [{"spans": [span]}]}]}

    return [
        batch("db", "c", "b", 2, size / 5),
        batch("web", "b", "a", "SPAN_KIND_CLIENT", size / 2),
        batch("web", "a", root, 2, size),
    ]


def each(make, **options):
    return [make(number, *job, **options) for number, job in enumerate(JOBS)]


def flat(lists):
    return [item for items in lists for item in items]


def lines(values):
    return "\n".join(map(json.dumps, values))


SPANS = {
    "Zipkin traces": json.dumps(each(zipkin)),
    "Zipkin spans": json.dumps(flat(each(zipkin)), indent=2),
    "Zipkin lines": lines(flat(each(zipkin))),
    "Zipkin lists": lines(each(zipkin)),
    "Jaeger": json.dumps({"data": each(jaeger), "errors": None}),
    "Jaeger indented": json.dumps({"data": each(jaeger)}, indent=1),
    "OpenTelemetry lines": lines(flat(each(otlp))),
    "OpenTelemetry called": lines(flat(each(otlp, root="elsewhere"))),
    "OpenTelemetry whole": json.dumps(
        {"resourceSpans": [batch["resourceSpans"][0] for batch in flat(each(otlp))]}, indent=1
    ),
}


@pytest.mark.parametrize("name", SPANS)
def test_only_outermost_spans_are_requests(load, name):
    trace = load(SPANS[name], "spans.json", group="http.method")
    assert_jobs(trace, name.split()[0], excluded=6)
    assert trace.labels == ("GET",)
    inner = load(SPANS[name], "spans.json", where={"service": "db"})
    np.testing.assert_allclose(inner.sizes, [0.05, 0.6, 0.1])


def test_an_export_on_one_long_line(load):
    traces = [zipkin(number, number, 1.0) for number in range(3000)]
    assert len(log := json.dumps(traces)) > 2**20
    assert load(log).sizes.tolist() == [1.0] * 3000


def test_spans_that_stand_twice_or_have_no_trace_id(load):
    assert_jobs(load(json.dumps({"data": each(jaeger) * 2})), "Jaeger", excluded=15)
    spans = [
        {"spanID": f"s{t}", "startTime": (EPOCH + t) * 10**6, "duration": s * 1e6} for t, s in JOBS
    ]
    log = json.dumps({"data": [{"traceID": "t", "spans": spans}]}, indent=1)
    assert_jobs(load(log, time="startTime"), "Jaeger")


def combined(second, tail):
    return (
        f"10.0.0.1 - - [04/Mar/2024:09:00:{second:02.0f} +0000] "
        '"GET /a?q=\\"1\\" HTTP/1.1" 200 512 '
        f'"-" "Mozilla/5.0 (X11; rv=1.000) 5.000"{tail}'
    )


@pytest.mark.parametrize(
    "tail",
    [
        " {:.3f}",
        ' "-" {:.3f}',
        ' "{:.3f}"',
        " 0.001 {:.3f}",
        ' rt={:.3f} uct="0.001" uht="0.002" urt="0.002, 0.003"',
        "request_time={:.3f}",
        " 431 {:.3f} [shop-80] [] 10.1.1.1:80 512 0.001 200 3fa9",
    ],
)
def test_nginx_stamps_the_end_of_a_request(load, tail):
    ends = [(10, 0.25), (15, 3.0), (14, 0.5)]
    log = "\n".join(combined(end, tail.format(size)) for end, size in ends)
    trace = load(log, "access.log")
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 2.25, 3.75], [0.25, 3, 0.5])
    assert load(log, "access.log", stamp="start").times.tolist() == [0, 4, 5]


def test_nginx_json(load):
    rows = [{"msec": f"{EPOCH + t + s:.3f}", "request_time": f"{s:.3f}"} for t, s in JOBS]
    assert_jobs(load(lines(rows)), "nginx")


@pytest.mark.parametrize("tail", [" {us}", " {s}/{us}", " {s} {us}", ' "{us}"'])
def test_apache_stamps_the_start(load, tail):
    log = "\n".join(combined(t, tail.format(us=int(s * 1e6), s=int(s))) for t, s in JOBS)
    assert_jobs(load(log, "access.log"), "Apache")
    noisy = f"starting up\n{log}\n{combined(4, '')}\n".replace("\n", "\r\n")
    assert_jobs(load(gzip.compress(noisy.encode()), where={"method": "GET"}), "Apache", skipped=2)


def test_an_added_number_is_not_taken_for_microseconds_silently(load):
    log = "\n".join(combined(t, f" {1000 * s:.0f}") for t, s in JOBS)
    assert "trace.size_unit" in load(log).reading.warnings[0]
    assert_jobs(load(log, size_unit="ms"), "Apache")
    seconds = "\n".join(combined(t, f" {s:.0f}") for t, s in JOBS)
    with pytest.raises(ValueError, match=r"trace\.size_unit=s for %T"):
        load(seconds)
    assert load(seconds, size_unit="s").sizes.tolist() == [0, 3, 0]


@pytest.mark.parametrize("tail", ["", " 431 5120"], ids=["combined", "combinedio"])
def test_an_access_log_without_durations_needs_sizes(load, tail):
    log = "\n".join(combined(t, tail) for t, _ in JOBS)
    with pytest.raises(ValueError, match=r"no field that is clearly a duration.*'bytes'"):
        load(log)
    assert load(log, size="bytes").sizes.tolist() == [512] * 3
    assert load(log, sizes=Exponential(mean=2)).times.tolist() == [0, 2, 3]


@pytest.mark.parametrize("prefix", ["", "Mar  4 09:00:09 lb haproxy[14]: "])
@pytest.mark.parametrize("timers", ["1/20/2/{half}/{ms} 200 512 - - ----", "20/2/{ms} 512 --"])
def test_haproxy(load, prefix, timers):
    def line(second, server, timing):
        return (
            f"{prefix}10.0.0.1:3317 [04/Mar/2024:09:00:0{second}.000] in~ web/{server} {timing} "
            '1/1/1/1/0 0/0 {a.example} "GET /a HTTP/1.1"\n'
        )

    log = "".join(line(t, "s1", timers.format(ms=int(s * 1e3), half=int(s * 500))) for t, s in JOBS)
    log += line(5, "<NOSRV>", timers.replace("/2/", "/-1/").format(ms=5000, half=-1))
    assert_jobs(load(log, group="server", size_kind="service"), "HAProxy", excluded=1)
    if "half" in timers:
        assert load(log, size="Tr").sizes == pytest.approx([0.125, 1.5, 0.25])


@pytest.mark.parametrize("details", ["-", 'UF,URX via_upstream - "-"', '- "-" "-"'])
def test_envoy_and_istio_text(load, details):
    log = "".join(
        f'[2024-03-04T09:00:0{t}.000Z] "GET /a HTTP/1.1" 200 {details} 154 512 {1000 * s:.0f} 100 '
        '"10.0.0.1" "curl/8" "cc21" "shop" "10.1.1.1:80"\n'
        for t, s in JOBS
    )
    noise = "[2024-03-04 08:59:00.000][1][info][main] starting\n" * 5
    trace = load(noise + log, group="upstream_host", where={"path": "/a"})
    assert_jobs(trace, "Envoy", skipped=5)
    assert trace.labels == ("10.1.1.1:80",)


def test_envoy_json(load):
    rows = [
        {"start_time": f"2024-03-04T09:00:0{t}.000Z", "duration": 1000 * s, "response_code": 200}
        for t, s in JOBS
    ]
    assert_jobs(load(lines(rows)), "Envoy")
    assert_jobs(load("2024-03-04T08:59:00Z\tinfo\tready\n" + lines(rows)), "Envoy", skipped=1)


def test_records_inside_an_object(load):
    rows = [{"time": EPOCH + t, "size": s} for t, s in JOBS]
    assert_jobs(load(json.dumps({"total": 3, "data": {"rows": rows}})), "table")
