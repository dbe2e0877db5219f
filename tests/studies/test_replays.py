"""What commands and results say of a trace, and results on drawn jobs."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from support import assert_covers

import qgym


def write(path, header, rows):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return str(path)


def dispatch(trace, **parameters):
    return {"name": "dispatch", "trace": trace, **parameters}


def advised(notes, start, option):
    (note,) = (note for note in notes if note.startswith(start))
    return float(re.search(rf"{option}=([\d.e+-]+)", note)[1])


def test_sizes_in_milliseconds_show_as_overload_until_their_unit_is_given(tmp_path):
    rows = [(1_700_000_000_000 + 1000 * i, 200 + 50 * (i % 3)) for i in range(9)]
    trace = {"path": write(tmp_path / "a.csv", "time,size", rows), "time_unit": "ms"}
    result = qgym.evaluate(dispatch(trace), "lwl")
    assert any("the load is 125" in note and "size_unit=ms" in note for note in result.notes)
    result = qgym.evaluate(dispatch(trace | {"size_unit": "ms"}), "lwl")
    assert (result.cost, result.exact, result.notes) == (pytest.approx(0.25), True, [])
    assert result.trace["load"] == pytest.approx(0.125)


@pytest.mark.parametrize(("size", "warning"), [(10.5, "overload"), (0.001, "the load is near")])
def test_the_advised_speed_gives_the_advised_load(tmp_path, size, warning):
    path = write(tmp_path / "a.csv", "time,duration", [(t, size) for t in range(10)])
    notes = qgym.evaluate(dispatch(path), "lwl").notes
    mended = qgym.evaluate(dispatch(path, speed=advised(notes, warning, "env.speed")), "lwl")
    assert (mended.trace["load"], mended.notes) == (pytest.approx(0.8, rel=0.01), [])


def test_a_comparison_says_what_overload_leaves_out(shell):
    write("a.csv", "time,duration", [(t, 10 + t % 2) for t in range(10)])
    rows = qgym.compare(dispatch("a.csv"), jobs=4000)
    assert any("the load is 5.25" in note for note in rows[0].notes)
    (note,) = (note for note in rows[0].notes if "left out" in note)
    assert "sita, " in note
    assert not any(re.search(rf"\b{row.policy}\b", note) for row in rows)
    assert note in shell.json("compare env=dispatch env.trace=a.csv jobs=200")["trace"]["warnings"]


def test_a_default_speed_is_pointed_out(tmp_path):
    path = write(tmp_path / "a.csv", "time,duration", [(10 * t, 8) for t in range(6)])
    result = qgym.evaluate({"name": "idle_timeout", "trace": path}, "always_on")
    assert advised(result.notes, "the default speed of 10", "env.speed") == 1
    (finding,) = qgym.analyze({"name": "idle_timeout", "trace": path, "speed": 1})
    assert (finding.simulated, finding.trace["warnings"]) == (pytest.approx(8), [])


def test_waiting_that_a_coarse_clock_makes_goes_when_ties_are_spread(tmp_path):
    rows = [(f"2024-03-04T09:00:0{i // 10}", 0.05) for i in range(30)]
    trace = {"path": write(tmp_path / "a.csv", "time,duration", rows)}
    kept, even, drawn = (
        qgym.evaluate(dispatch(trace | {"ties": ties}, servers=1), "lwl")
        for ties in ("keep", "even", "random")
    )
    assert kept.metrics["mean_wait"] == pytest.approx(0.225)
    assert "trace.ties=" in kept.notes[0]
    assert even.metrics["mean_wait"] == pytest.approx(0, abs=1e-12)
    assert (even.exact, even.half_width, drawn.exact) == (False, None, False)
    assert 0 < drawn.half_width < 0.02


def test_steady_counts_are_an_mm1_queue_with_an_interval(tmp_path):
    counts = np.random.default_rng(0).multinomial(20_000, [1 / 40] * 40)
    path = write(tmp_path / "a.csv", "time,n", [(1000 * i, n) for i, n in enumerate(counts)])
    trace, sizes = {"path": path, "count": "n"}, {"mean": 0.8}
    first, second = qgym.compare(dispatch(trace, sizes=sizes, servers=1), ["lwl", "rr"], jobs=10**6)
    assert (first.exact, len(set(first.replicates))) == (False, 16)
    assert_covers(first.cost, first.half_width, 0.8 / (1 - 0.4))
    assert second.replicates == pytest.approx(first.replicates)
    awake = qgym.evaluate(
        {"name": "idle_timeout", "trace": trace, "sizes": sizes, "speed": 1}, "always_on"
    )
    assert_covers(awake.metrics["mean_sojourn"], awake.metric_half_widths["mean_sojourn"], 4 / 3)
    assert qgym.fit(trace, sizes=sizes).summary["work_rate"] == pytest.approx(0.4)


@pytest.mark.parametrize(
    "command",
    [
        "evaluate env=dispatch policy=lwl env.trace",
        "analyze env=idle_timeout env.trace",
        "compare -m env=dispatch policies=[lwl] plot=false env.servers=2,3 env.trace",
        "frontier env=idle_timeout policies=[always_on] weights=[1,2] plot=false env.trace",
        "fit trace",
    ],
    ids=lambda command: command.split()[0],
)
def test_every_command_starts_with_what_was_read(shell, command):
    write("a.csv", "time,size,path", [(0, 9, "a.csv"), (1, "NA", "a.csv"), (5, 9, "a.csv")])
    line = f"{command}.path=a.csv {command.split()[-1]}.where.path=a.csv"
    lines = shell(line).out.splitlines()
    assert re.fullmatch(r"Read .*a\.csv: 2 jobs over 5 s\.", lines[0])
    assert lines[1:3] == [
        "Columns: time from 'time' (guessed, in s); size from 'size' (guessed, no unit).",
        "Rows: skipped 1 row (without a time or a size: 1).",
    ]
    document = shell.json(line)
    assert document.get("jobs", [document])[0]["trace"]["lines"][:3] == lines[:3]


def test_a_glob_is_anchored_reported_and_fingerprinted(shell):
    for day in (1, 2, 3):
        write(f"logs/{day}.csv", "time,size", [(day, 50), (day + 0.5, 50)])
    line = "evaluate env=dispatch policy=lwl env.trace.path=logs/*.csv out=run"
    assert shell(line).out.count("overload") == 1
    stored = json.loads(Path("run/results.json").read_text())
    assert stored["config"]["env"]["trace"]["path"] == str(Path("logs/*.csv").absolute())
    shell("report run")
    assert "Warning: overload" in Path("run/report/report.html").read_text()
    # A folder from before there was such a summary goes on all the same.
    del stored["trace"]
    Path("run/results.json").write_text(json.dumps(stored))
    assert "already holds this run" in shell(line).err
    Path("logs/3.csv").unlink()
    assert "*.csv changed" in shell.refusal(line)
    listed = shell.json("evaluate env=dispatch policy=lwl env.trace.path=[logs/1.csv,logs/2.csv]")
    assert list(listed["inputs"]) == listed["config"]["env"]["trace"]["path"]
