import json
from pathlib import Path

import numpy as np
import pytest

import qgym
from qgym.storage import run_folder


def save(path, times, sizes, groups):
    rows = np.c_[times, sizes, groups]
    np.savetxt(path, rows, ["%.6f", "%.6f", "%d"], ",", header="time,size,kind", comments="")
    return {"path": str(path), "group": "kind"}


# Jobs of sizes 4, 3 and 1 arrive at times 0, 0 and 2. The sojourns are worked out by hand.
@pytest.mark.parametrize(
    ("discipline", "sojourns"),
    [
        ("fifo", [4, 7, 6]),
        ("lifo", [4, 8, 3]),
        ("lifo_preemptive", [8, 4, 1]),
        ("spt", [4, 8, 3]),
        ("spt_preemptive", [8, 4, 1]),
        ("srpt", [8, 3, 2]),
        ("ps", [8, 7, 3]),
    ],
)
def test_each_group_has_the_sojourns_of_its_own_jobs(tmp_path, discipline, sojourns):
    trace = save(tmp_path / "a.csv", [0, 0, 2], [4, 3, 1], [0, 1, 2])
    env = {"name": "dispatch", "servers": 1, "discipline": discipline, "trace": trace}
    groups = qgym.evaluate(env, "lwl").groups
    assert [group["mean_sojourn"] for group in groups.values()] == pytest.approx(sojourns)


@pytest.fixture
def two_days(tmp_path):
    rng = np.random.default_rng(0)
    times = np.sort(np.r_[0, rng.uniform(0, 172_800, 3000), rng.uniform(40_000, 45_000, 300)])
    return save(tmp_path / "a.csv", times, rng.exponential(30, 3301), rng.integers(0, 3, 3301))


@pytest.mark.parametrize(
    ("env", "policy"),
    [({"name": "dispatch", "servers": 1}, "lwl"), ({"name": "idle_timeout"}, "always_on")],
)
def test_hours_agree_with_lindleys_recursion(two_days, env, policy):
    times, sizes, kinds = np.loadtxt(two_days["path"], delimiter=",", skiprows=1).T
    leaves, free = [], 0.0
    for time, size in zip(times, sizes, strict=True):
        leaves.append(free := max(free, time) + size)
    sojourns, peak = leaves - times, times // 3600 == 12
    row = qgym.evaluate({**env, "speed": 1, "trace": two_days}, policy)
    hours = row.over_time
    assert (hours["step"], len(hours["load"]), hours["jobs"][12]) == (3600, 48, peak.sum())
    assert hours["load"][12] == pytest.approx(sizes[peak].sum() / 3600)
    tail = np.quantile(sojourns[peak], 0.99, method="inverted_cdf")
    assert hours["p99_sojourn"][12] == pytest.approx(tail)
    present = np.clip(leaves, 43_200, 46_800) - np.clip(times, 43_200, 46_800)
    assert hours["mean_jobs"][12] == pytest.approx(present.sum() / 3600)
    assert row.groups["1"]["mean_sojourn"] == pytest.approx(sojourns[kinds == 1].mean())


def test_a_python_policy_and_a_shared_queue_are_broken_down_too(two_days):
    env = {"name": "dispatch", "discipline": "srpt", "trace": two_days}
    lwl, own, shared = qgym.compare(env, ["lwl", lambda obs: int(obs[1] < obs[0]), "shared_srpt"])
    assert own.groups["2"] == pytest.approx(lwl.groups["2"])
    total = sum(group["jobs"] * group["mean_sojourn"] for group in shared.groups.values())
    assert total / 3301 == pytest.approx(shared.cost)


def test_the_run_folder_and_the_report_have_them(shell, two_days):
    line = f"compare env=dispatch env.trace.path={two_days['path']} env.trace.group=kind"
    shown = shell(f"{line} policies=[lwl,random] rank_by=p99_sojourn out=run").out
    assert "By group" in shown
    assert "Ranked by p99_sojourn: lower is better" in shown
    assert Path("run/over_time.png").stat().st_size > 10_000
    stored = run_folder.read_document(Path("run"))
    assert run_folder.as_result(stored["results"][0]).as_dict() == stored["results"][0]
    shell("report run")
    assert list(Path("run/report/figures").glob("*-time-*.png"))
    assert "Best: lwl, with a p99_sojourn of" in Path("run/report/report.html").read_text()
    stored["results"][0]["over_time"]["load"] = "high"
    Path("run/results.json").write_text(json.dumps(stored))
    assert "over_time.load" in shell.refusal("report run")


def test_the_bootstrap_has_the_spread_of_new_traces(tmp_path):
    def replayed(seed, bootstrap):
        rng = np.random.default_rng(seed)
        times, sizes = rng.exponential(1, 8000).cumsum(), rng.exponential(1, 8000)
        trace = save(tmp_path / f"{seed}.csv", times, sizes, np.zeros(8000))
        env = {"name": "dispatch", "trace": {**trace, "bootstrap": bootstrap}}
        return qgym.compare(env, ["lwl", "rr"], replications=32)

    new = np.array([[row.cost for row in replayed(seed, False)] for seed in range(40)])
    lwl, rr = replayed(0, True)
    assert (lwl.cost, lwl.exact) == (new[0, 0], False)
    # Deviations from 40 traces, 20 blocks and 32 resamples have errors of 11%, 16% and 13%.
    errors = np.array([lwl.half_width, rr.excess_half_width]) / 2.04
    ratios = errors / [new[:, 0].std(ddof=1), np.diff(new).std(ddof=1)]
    assert np.abs(np.log(ratios)).max() < 3 * 0.24
    assert rr.excess_half_width < rr.half_width


def test_the_bootstrap_keeps_each_day_whole(tmp_path):
    day = np.r_[np.arange(36_000, 39_000, 10), np.arange(39_000, 60_000, 300)]
    times = (86_400 * np.arange(10)[:, None] + day).ravel()
    trace = save(tmp_path / "a.csv", times, np.full(len(times), 50), np.zeros(len(times)))
    row = qgym.evaluate({"name": "dispatch", "trace": {**trace, "bootstrap": True}}, "lwl")
    assert row.details["bootstrap"]["period"] == 86_400
    assert row.half_width < 0.01 * row.cost
    with pytest.raises(ValueError, match="a block's length"):
        qgym.evaluate({"name": "dispatch", "trace": {**trace, "bootstrap": 1e6}}, "lwl")
