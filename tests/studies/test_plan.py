"""`plan` against closed forms and exhaustive search, and its run folders."""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import yaml

import qgym
from qgym.api.planning import trials
from qgym.api.results import Result

QUEUE = {"name": "dispatch", "arrival_rate": 7.5}
LINE = "plan env=dispatch env.arrival_rate=7.5 policy=lwl jobs=1e5"
WAIT = {"mean_wait": 0.1}
SMALL = {"jobs": 100_000}


def erlang_wait(servers, rate, speed=1.0):
    """The mean wait in M/M/c, which least work left reproduces."""
    offered, blocked = rate / speed, 1.0
    if offered >= servers:
        return math.inf
    for n in range(1, servers + 1):
        blocked = offered * blocked / (n + offered * blocked)
    waits = blocked / (1 - offered / servers * (1 - blocked))
    return waits / (servers * speed - rate)


@pytest.mark.parametrize("method", ["auto", "simulate"])
@pytest.mark.parametrize(("rate", "limit"), [(7.5, 0.1), (0.2, 0.5), (40, 0.05)])
def test_the_fewest_servers_are_those_of_erlang_c(rate, limit, method):
    fewest = next(n for n in range(1, 99) if erlang_wait(n, rate) <= limit)
    env, target = {**QUEUE, "arrival_rate": rate}, {"mean_wait": limit}
    found = qgym.plan(env, "lwl", vary="servers", target=target, method=method, jobs=400_000)
    assert found.met and found.plan == {"servers": fewest}
    assert found.chosen["exact"] == (method == "auto")
    runner_up = found.runner_up and found.runner_up["setting"]
    assert runner_up == ({"servers": fewest - 1} if fewest > 1 else None)


@pytest.mark.parametrize(
    ("key", "wait", "step"),
    [
        ("env.speed", lambda x: erlang_wait(10, 7.5, x), 0.99),
        ("env.arrival_rate", lambda x: erlang_wait(10, x), 1.01),
        ("env.sizes.mean", lambda x: erlang_wait(10, 7.5, 1 / x), 1.01),
    ],
)
def test_a_real_key_is_found_to_one_percent(key, wait, step):
    value = qgym.plan({**QUEUE, "servers": 10}, "lwl", vary=key, target=WAIT).plan[key]
    assert wait(value) <= 0.1 < wait(value * step)


def test_two_keys_give_the_least_total_capacity():
    servers, speeds = range(2, 13), [0.5, 1, 2, 4]
    allowed = [(n * x, n, x) for n in servers for x in speeds if erlang_wait(n, 7.5, x) <= 0.1]
    vary = {"servers": servers, "speed": speeds}
    found = qgym.plan(QUEUE, "lwl", vary=vary, target=WAIT, **SMALL)
    assert tuple(found.plan.values()) == min(allowed)[1:]


def test_keys_that_trade_for_ever_get_a_warning():
    with pytest.warns(UserWarning, match="still falling where the search of servers ended"):
        found = qgym.plan(QUEUE, "lwl", vary=["servers", "speed"], target=WAIT, **SMALL)
    assert erlang_wait(found.plan["servers"], 7.5, found.plan["speed"]) <= 0.1


def test_the_price_of_resources_leaves_out_the_price_on_delay():
    rows = {
        n: qgym.evaluate("sleep_timer", {"name": "n_policy", "threshold": n}) for n in range(1, 20)
    }
    allowed = [n for n, row in rows.items() if row.metrics["mean_sojourn"] <= 15]
    ask = {"vary": "threshold", "target": {"mean_sojourn": 15}}
    found = qgym.plan("sleep_timer", "n_policy", **ask)
    assert found.plan["threshold"] == min(allowed, key=lambda n: rows[n].metrics["mean_power"])
    assert found.result.exact and "mean_power" in found.notes[0]
    by_cost = qgym.plan("sleep_timer", "n_policy", **ask, minimise="cost")
    assert by_cost.plan["threshold"] == min(allowed, key=lambda n: rows[n].cost)
    assert by_cost.plan != found.plan


def test_resource_prices_and_delay_add_up_to_the_cost():
    found = qgym.plan("activation", "fixed", vary="servers", target={"mean_orbit": 0.5})
    delay = 10 * found.result.metrics["mean_orbit"]
    assert found.chosen["cost"] + delay == pytest.approx(found.result.cost)
    assert found.runner_up["setting"]["servers"] == found.plan["servers"] - 1


def test_the_whole_interval_counts_and_fresh_numbers_confirm_it():
    target, run = {"p99_sojourn": 5}, {"jobs": 100_000, "seed": 3, "method": "simulate"}
    found = qgym.plan(QUEUE, "lwl", vary="servers", target=target, **run)
    row = found.result
    assert row.metrics["p99_sojourn"] + row.metric_half_widths["p99_sojourn"] <= 5
    env = {**QUEUE, **found.plan}
    again = [qgym.evaluate(env, "lwl", **run | {"jobs": 100_000 * k}).metrics for k in (1, 4, 16)]
    assert row.metrics in again


@pytest.fixture
def scripted(monkeypatch):
    """Plans on a made-up mean wait: a function of the servers, the jobs and the seed."""

    def plan(figure, vary="servers"):
        def row(system, run):
            wait, width = figure(system.servers, run.job_count, run.seed)
            widths = {"mean_wait": width}
            return Result(
                "lwl", 1, False, 1, metrics={"mean_wait": wait}, metric_half_widths=widths
            )

        monkeypatch.setattr(trials, "screen_policy", lambda policy, run, _: row(policy.system, run))
        monkeypatch.setattr(trials, "row_of", lambda system, _, run, __: row(system, run))
        env = {**QUEUE, "arrival_rate": 0.5}
        return qgym.plan(env, "lwl", vary=vary, target=WAIT, method="simulate")

    return plan


def test_a_cheaper_island_is_found(scripted):
    assert scripted(lambda n, *_: (0.05 if n == 5 or n >= 14 else 1 / n + 0.1, 0)).plan == {
        "servers": 5
    }
    listed = {"servers": range(1, 41)}
    found = scripted(lambda n, *_: (0.05 if n in (11, 39) else 1.0, 0), listed)
    assert found.plan == {"servers": 11}


def test_a_close_case_runs_longer_and_one_that_stays_in_doubt_does_not_win(scripted):
    def figure(close):
        return lambda n, jobs, _: ({6: close}.get(n, 0.01 if n > 6 else 2 / n), 10 / jobs**0.5)

    assert scripted(figure(0.096)).plan == {"servers": 6}
    found = scripted(figure(0.099))
    assert found.plan == {"servers": 7} and found.runner_up["verdict"] == "undecided"


def test_a_winner_by_luck_is_dropped(scripted):
    found = scripted(lambda n, _, seed: (0.05 if n > 6 or (n == 6 and seed) else 2 / n, 0.001))
    assert found.plan == {"servers": 7} and found.runner_up["verdict"] == "fails"


def test_an_overloaded_system_is_not_given_up(scripted):
    assert scripted(lambda n, *_: (0.05 if n >= 300 else 9.0, 0)).plan == {"servers": 300}


def test_an_impossible_target_gets_the_nearest():
    with pytest.warns(UserWarning, match="No setting that was tried meets .* The nearest is"):
        found = qgym.plan(QUEUE, "lwl", vary="servers", target={"p99_sojourn": 1}, **SMALL)
    # No server can beat the 99th percentile of the sizes themselves.
    # The nearest is the cheapest setting within 1% of that.
    assert math.log(100) <= found.result.metrics["p99_sojourn"] <= 1.01 * math.log(100)
    assert not found.met and found.plan["servers"] < 40


def test_floors_and_targets_that_point_the_wrong_way():
    ask = {"env": "sleep_timer", "policy": "n_policy", "vary": "threshold", "minimise": "threshold"}
    plain = qgym.plan(**ask, target={"sleep_fraction": 0.3})
    assert "better when higher, so its target is a floor" in repr(plain)
    spelt = qgym.plan(**ask, target={"sleep_fraction": {"min": 0.3}})
    assert plain.plan == spelt.plan
    assert (
        spelt.runner_up["metrics"]["sleep_fraction"] < 0.3 <= spelt.result.metrics["sleep_fraction"]
    )
    with pytest.warns(UserWarning) as caught:
        qgym.plan(QUEUE, "lwl", vary="servers", target={"mean_wait": {"min": 0.1}}, **SMALL)
    said = " ".join(str(warning.message) for warning in caught)
    assert "seems to point the wrong way" in said and "only dearer settings miss" in said


def test_an_option_of_a_function_and_a_key_of_unknown_meaning():
    def overflow(obs, limit=2):
        return int(obs[0] >= limit * (obs[1] + 1))

    env = {"name": "routing", "arrival_rate": 1.0}
    costs = {n: qgym.evaluate(env, lambda obs, n=n: overflow(obs, n)).cost for n in range(1, 6)}
    found = qgym.plan(env, overflow, vary={"limit": range(1, 6)}, target={"mean_sojourn": 9})
    assert found.plan == {"limit": min(costs, key=costs.get)}
    # The cost is the price of holding times the mean jobs, so the highest price follows.
    jobs = qgym.evaluate(env, "jsq").cost
    found = qgym.plan(env, "jsq", vary="holding_costs", target={"cost": 3})
    assert 0.99 * 3 / jobs <= found.plan["holding_costs"] <= 3 / jobs


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("target={mean_wait:1}", "vary must be a key"),
        ("vary=servers", "target must map metrics"),
        ("vary=server target={mean_wait:1}", "did you mean 'env.servers'"),
        ("vary=servers target={mean_wiat:1}", "did you mean 'mean_wait'"),
        ("vary=servers target={mean_wait:soon}", "target.mean_wait must be a finite number"),
        ("vary=[servers,env.servers] target={mean_wait:1}", "names a key twice"),
        ("vary=sizes target={mean_wait:1}", "sizes is not a number"),
        ("vary={servers:[2,3]} target={mean_wait:1}", "refuses every value of servers: unstable"),
        ("vary={servers:{min:9,max:3}} target={mean_wait:1}", "min above its max"),
        ("vary=servers target={mean_wait:1} minimise=money", "unknown metric or varied key"),
        ("vary=servers target={mean_wait:1} env.sped=2", "did you mean 'speed'"),
        ("vary=servers target={mean_wait:1} policy.ties=odd", "ties"),
        ("vary=servers target={mean_wait:1} env.arrival_rate=null", "the default env.load keeps"),
        ("vary=speed target={mean_wait:1} env.arrival_rate=null env.load=0.5", "env.arrival_rate"),
    ],
)
def test_bad_input_is_refused_by_name(shell, words, cause):
    assert cause in shell.refusal(f"{LINE} {words}")
    assert not list(Path().glob("runs/*"))


def test_erlang_c_asks_for_fourteen_agents():
    # The example of pyworkforce: 100 calls of 3 minutes in half an hour, and 80% within 20 s.
    env = {"name": "autoscale", "arrival_rate": 100 / 1800, "sizes": {"mean": 180, "scv": 1}}
    target = {"service_level": 0.8, "utilisation": 0.85}
    found = qgym.plan(env, "fixed", vary="replicas", target=target, **SMALL)
    assert found.plan == {"replicas": 14} and found.runner_up["setting"] == {"replicas": 13}
    assert found.result.metrics["service_level"] == pytest.approx(0.88835, abs=5e-6)
    assert found.result.metrics["waiting_fraction"] == pytest.approx(0.17413, abs=5e-6)


def test_a_plan_that_meets_a_delay_by_losing_clients_gets_a_warning():
    env = {"name": "autoscale", "patience": {"name": "exponential", "mean": 0.5}}
    with pytest.warns(UserWarning, match="of the jobs, which no target limits"):
        qgym.plan(env, "fixed", vary="replicas", target={"mean_wait": 0.3}, **SMALL)
    target = {"mean_wait": 0.3, "abandoned_fraction": 0.05}
    assert qgym.plan(env, "fixed", vary="replicas", target=target, **SMALL).warnings == []


def test_the_manifest_holds_the_target_that_was_simulated(shell):
    line = "plan env=autoscale policy=hpa vary=policy.target target={mean_wait:0.05} jobs=4e4"
    document = shell.json(f"{line} plot=false out=a")
    manifest = yaml.safe_load(Path("a/hpa.yaml").read_text())
    percent = manifest["spec"]["metrics"][0]["resource"]["target"]["averageUtilization"]
    assert percent / 100 == document["plan"]["policy.target"]
    assert f"averageUtilization: {percent}" in shell(f"{line} plot=false out=a").out


@pytest.fixture
def growing(tmp_path):
    """A log whose second half comes twice as fast."""
    draws = np.random.default_rng(0)
    gaps = np.append(draws.exponential(1 / 3, 3000), draws.exponential(1 / 6, 3000))
    rows = np.column_stack([gaps.cumsum(), draws.exponential(1, 6000)])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="time,size", comments="")
    return str(tmp_path / "log.csv")


def test_a_trace_chooses_on_its_first_part_and_reports_on_the_rest(growing):
    def wait(part, servers):
        env = {"name": "dispatch", "servers": servers, "trace": {"path": growing, "part": part}}
        return qgym.evaluate(env, "lwl").metrics["mean_wait"]

    def fewest(part):
        return next(n for n in range(1, 30) if wait(part, n) <= 0.1)

    env, ask = {"name": "dispatch", "trace": growing}, {"vary": "servers", "target": WAIT}
    with pytest.warns(UserWarning, match="On the held-out part it misses the target"):
        found = qgym.plan(env, "lwl", **ask)
    assert found.plan == {"servers": fewest("train")} and found.held_out["verdict"] == "fails"
    assert found.result.metrics["mean_wait"] == wait("test", fewest("train"))
    assert qgym.plan(env, "lwl", **ask, holdout=False).plan == {"servers": fewest("all")}
    # A given rate must not scale the growth away.
    with pytest.warns(UserWarning, match="held-out part it misses"):
        qgym.plan({**env, "arrival_rate": 8}, "lwl", **ask)
    with warnings.catch_warnings(action="ignore"):
        resampled = qgym.plan({**env, "trace": {"path": growing, "bootstrap": True}}, "lwl", **ask)
    width = resampled.chosen["metric_half_widths"]["mean_wait"]
    assert 0 < width <= 0.1 - resampled.chosen["metrics"]["mean_wait"]


def test_the_run_folder_is_shown_again_reported_and_loaded(shell):
    line = f"{LINE} vary=env.servers target={{mean_wait:0.1}} out=a"
    document = shell.json(line)
    assert document["plan"] == {"env.servers": 11} and len(document["results"]) == 1
    again = shell(line)
    assert "already holds this run" in again.err and "runner-up" in again.out
    assert shell.json("plan experiment=a out=null")["planning"] == document["planning"]
    assert Path("a/results.png").is_file() and shell("report a").code == 0
    assert (
        document["planning"]["message"].replace("<", "&lt;")
        in Path("a/report/report.html").read_text()
    )
    assert list(Path("a/report/figures").glob("*-plan-*.png"))
    assert qgym.load_results("a")[["env.servers", "met"]].values.tolist() == [[11, True]]
    document["planning"]["curve"][0]["cost"] = "free"
    Path("a/results.json").write_text(json.dumps(document))
    assert "planning.curve[0].cost" in shell.refusal("report a")


def test_an_interrupted_plan_goes_on_from_its_trials(shell, monkeypatch):
    line, calls, screened = (
        f"{LINE} method=simulate vary=servers target={{p99_sojourn:5}}",
        [],
        trials.screen_policy,
    )

    def counted(*arguments):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return screened(*arguments)

    monkeypatch.setattr(trials, "screen_policy", counted)
    assert shell(f"{line} out=a").code == 130
    resumed, used = shell.json(f"{line} out=a"), len(calls)
    assert shell.json(f"{line} out=b")["planning"] == resumed["planning"]
    assert used - 1 == len(calls) - used and "trials" not in resumed


def test_a_sweep_has_a_plan_for_each_job(shell):
    line = f"{LINE} -m vary.servers=[9,10,11,12,13] target.mean_wait=0.2,0.03 out=s"
    assert [job["plan"]["servers"] for job in shell.json(line)["jobs"]] == [10, 12]
    assert "servers=12" in shell(line).out and shell("report s").code == 0
    assert qgym.load_results("s")["servers"].tolist() == [10, 12]
