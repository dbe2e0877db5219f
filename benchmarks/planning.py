"""The whole of `qgym plan` on two weeks of counts."""

import contextlib
import io
import json
import tempfile
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from timing import Row, in_fresh_process

_DAYS, _PER_DAY, _MEAN_COUNT = 14, 288, 250


def _write_counts(path: Path, mean: float) -> int:
    """Requests in each five minutes, with a daily cycle and noise. Returns their sum."""
    draws, slots = np.random.default_rng(0), np.arange(_DAYS * _PER_DAY)
    rates = mean * (1 - 0.7 * np.cos(2 * np.pi * slots / _PER_DAY))
    counts = draws.poisson(rates * draws.gamma(50, 1 / 50, len(slots)))
    times = (datetime(2026, 1, 5) + timedelta(minutes=5 * slot) for slot in slots.tolist())
    path.write_text("time,requests\n" + "".join(map("{},{}\n".format, times, counts)))
    return int(counts.sum())


def planned(folder: str, name: str) -> tuple[float, int]:
    """The seconds from importing qgym to the finished run folder, and the settings tried."""
    began = time.perf_counter()
    from qgym.cli import main

    words = "plan env=autoscale env.trace.count=requests env.sizes.mean=10 policy=hpa"
    words += " vary=policy.target target={mean_wait:0.5} format=json"
    paths = [f"env.trace.path={folder}/{name}.csv", f"out={folder}/{name}"]
    out, said = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(said):
        code = main([*words.split(), *paths])
    # A miss on the held-out part, with exit code 3, takes the same search.
    planning = json.loads(out.getvalue())["planning"] if code in (0, 3) else None
    if planning is None or planning["chosen"]["verdict"] != "meets":
        raise SystemExit(f"plan found no setting that meets the target: {said.getvalue()}")
    return time.perf_counter() - began, len(planning["curve"])


def two_weeks(scale: float) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        # The first file only warms the compile cache.
        for name, mean in (("warm", 10), ("timed", max(_MEAN_COUNT * scale, 10))):
            requests = _write_counts(Path(folder) / f"{name}.csv", mean)
            (seconds, settings), _ = in_fresh_process(planned, folder, name)
    work = f"plan HPA's target on two weeks of counts, {requests:,} requests"
    yield Row(work, f"{seconds:.1f} s", "", f"{settings} settings", "60 s", seconds < 60)
