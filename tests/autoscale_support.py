"""Helpers for the tests of `autoscale`."""

from support import assert_covers


def fixed(replicas):
    return {"name": "fixed", "replicas": replicas}


def replay(directory, times, sizes, **parameters):
    path = directory / f"log{len(list(directory.iterdir()))}.csv"
    rows = zip(map(float, times), map(float, sizes), strict=True)
    path.write_text("time,size\n" + "".join(f"{t!r},{x!r}\n" for t, x in rows))
    return {"name": "autoscale", "trace": {"path": str(path)}, **parameters}


def assert_metric(row, name, expected):
    assert_covers(row.metrics[name], row.metric_half_widths[name], expected)
