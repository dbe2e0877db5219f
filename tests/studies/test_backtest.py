"""Service times from response times, and the back-test, on logs of a reference simulation."""

import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

import qgym
from qgym.workload.traces import TraceFile

EPOCH = 1_800_000_000


def generate_requests(rate, count=3000, sigma=0.7, seed=0):
    """Poisson arrivals, and lognormal work with a mean of 0.1 s."""
    rng = np.random.default_rng(seed)
    sizes = 0.1 * rng.lognormal(-(sigma**2) / 2, sigma, count)
    return rng.exponential(1 / rate, count).cumsum(), sizes


def simulate_pool(times, sizes, servers, slots=1, discipline="fifo", policy="rr"):
    """Each request's back end and response time."""
    queues, rng = [{} for _ in range(servers)], np.random.default_rng(1)
    chosen, responses, before = np.zeros(len(times), int), np.zeros(len(times)), 0.0
    for job, time in enumerate([*times, np.inf]):
        for queue in queues:
            now = before
            while queue:
                order = list(queue)[::-1] if discipline == "lifo" else list(queue)
                served = order if discipline == "ps" else order[:slots]
                rate, first = min(1, slots / len(served)), min(served, key=queue.get)
                finishes = now + queue[first] / rate <= time
                work = queue[first] if finishes else (time - now) * rate
                now += work / rate
                queue.update({each: queue[each] - work for each in served})
                if not finishes:
                    break
                responses[first] = now - times[first]
                del queue[first]
        if job < len(times):
            rotation = [(job + offset) % servers for offset in range(servers)]
            choices = {
                "rr": rotation[0],
                "least_conn": min(rotation, key=lambda server: len(queues[server])),
                "random": rng.integers(servers),
            }
            chosen[job], before = choices[policy], time
            queues[chosen[job]][job] = sizes[job]
    return chosen, responses


def write_log(path, times, chosen, responses, coarse=False):
    """An nginx log in JSON, with a clock of 1 ms or, if `coarse`, of 1 s."""
    starts, ends = np.floor(times * 1000), np.floor((times + responses) * 1000)
    lines = []
    for job in np.argsort(times + responses):
        end = EPOCH + ends[job] / 1000
        row = {"msec": f"{end:.3f}"}
        if coarse:
            row = {"time_iso8601": datetime.fromtimestamp(int(end), UTC).isoformat()}
        row["request_time"] = f"{(ends[job] - starts[job]) / 1000:.3f}"
        lines.append(json.dumps(row | {"upstream_addr": f"10.0.0.{chosen[job]}:80"}))
    Path(path).write_text("\n".join(lines))
    return str(path)


def record_log(tmp_path, requests, coarse=False, **pool):
    return write_log(tmp_path / "a.json", requests[0], *simulate_pool(*requests, **pool), coarse)


def evaluate_trace(trace, policy="rr", **parameters):
    return qgym.evaluate({"name": "dispatch", "trace": trace, **parameters}, policy)


def test_queueing_is_not_replayed_as_work(tmp_path):
    times, responses = np.array([0, 0, 0, 100.0]), np.array([1, 2, 3, 2.0])
    path = write_log(tmp_path / "a.json", times, [0] * 4, responses)
    result = evaluate_trace(path, servers=1)
    assert (result.cost, result.exact) == (pytest.approx(2), True)
    assert evaluate_trace(path, servers=3).cost == pytest.approx(1.25)
    as_work = evaluate_trace({"path": path, "size_kind": "service"}, servers=1)
    assert (as_work.cost, as_work.trace["backtest"]) == (pytest.approx(3), None)
    awake = qgym.evaluate({"name": "idle_timeout", "trace": path, "speed": 1}, "always_on")
    assert awake.metrics["mean_sojourn"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("servers", "slots", "discipline", "policy", "sigma"),
    [
        (4, 1, "fifo", "rr", 0.7),
        (3, 4, "fifo", "least_conn", 0.7),
        (2, 12, "fifo", "random", 0.3),
        (3, 1, "ps", "least_conn", 1.0),
        (2, 4, "ps", "rr", 0.7),
        # With equal sizes, processor sharing completes requests in order too.
        (2, 1, "ps", "random", 0.0),
    ],
)
def test_configuration_and_work_are_recovered(tmp_path, servers, slots, discipline, policy, sigma):
    requests = generate_requests(8.5 * servers * slots, sigma=sigma)
    pool = {"servers": servers, "slots": slots, "discipline": discipline, "policy": policy}
    trace = TraceFile(path=record_log(tmp_path, requests, **pool)).load()
    assert vars(trace.service_model.pool) == pool | {"dispatchers": 1}
    assert trace.service_model.violations == ()
    assert np.abs(np.sort(trace.sizes) - np.sort(requests[1])).mean() < 0.001


@pytest.mark.parametrize(("slots", "discipline"), [(3, "fifo"), (1, "ps")])
def test_another_pool_is_predicted_from_one_log(tmp_path, slots, discipline):
    requests = generate_requests(26 * slots)
    pool = {"slots": slots, "discipline": discipline}
    path = record_log(tmp_path, requests, servers=3, **pool)
    expected = simulate_pool(*requests, 4, policy="least_conn", **pool)[1].mean()
    result = evaluate_trace(path, "least_conn", servers=4)
    assert result.cost == pytest.approx(expected, rel=0.03)
    assert result.trace["backtest"]["passed"]


def test_coarse_log_is_refused_without_logged_and_fitted_with_it(tmp_path):
    requests = generate_requests(32, count=6000)
    path = record_log(tmp_path, requests, coarse=True, servers=4)
    with pytest.raises(ValueError, match=r"step of 1 s is too coarse; set trace\.logged"):
        evaluate_trace(path)
    with pytest.raises(ValueError, match=r"names the back end \(trace\.server\)"):
        evaluate_trace({"path": path, "server": False})
    trace = {"path": path, "logged": {"servers": 4, "policy": "rr"}}
    result = evaluate_trace(trace, "least_conn", servers=5)
    expected = simulate_pool(*requests, 5, policy="least_conn")[1].mean()
    assert (result.cost, result.exact) == (pytest.approx(expected, rel=0.06), False)
    assert result.trace["backtest"]["passed"]
    trace["logged"]["slots"] = 16
    assert not evaluate_trace(trace).trace["backtest"]["passed"]


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("server", [None, False])
def test_log_without_queueing_gets_no_advice_to_add_servers(tmp_path, coarse, server):
    requests = generate_requests(60)
    path = record_log(tmp_path, requests, coarse, servers=2, slots=100)
    result = evaluate_trace({"path": path, "server": server}, servers=2)
    assert not any("env.servers" in note for note in result.notes)
    if server is None:
        assert result.cost == pytest.approx(0.1, rel=0.1)
        assert result.trace["backtest"]["passed"]
    else:
        assert "the log itself shows no overload" in result.notes[0]
        env = {"name": "dispatch", "trace": {"path": path, "server": False}}
        with pytest.raises(ValueError, match=r"cannot plan: .* set env\.slots"):
            qgym.plan(env, "rr", vary="env.servers", target={"mean_sojourn": 1})


def test_slow_period_is_not_mistaken_for_contention(tmp_path):
    times, sizes = generate_requests(60)
    sizes[1000:2000] *= 4
    path = record_log(tmp_path, (times, sizes), servers=2, slots=100)
    assert TraceFile(path=path).load().mean_size == pytest.approx(sizes.mean(), rel=0.02)


def test_preemptive_back_ends_fail_the_backtest(tmp_path):
    path = record_log(tmp_path, generate_requests(32), servers=4, discipline="lifo")
    assert "preempted" in evaluate_trace(path).trace["backtest"]["failures"][0]


def test_slow_back_end_fails_the_backtest(tmp_path):
    times, sizes = generate_requests(20)
    sizes[::4] *= 1.5
    trace = TraceFile(path=record_log(tmp_path, (times, sizes), servers=4)).load()
    assert "not identical" in trace.service_model.violations[-1]


def test_zero_durations_are_not_mistaken_for_queueing(tmp_path):
    times, sizes = generate_requests(30)
    sizes[np.random.default_rng(2).random(len(sizes)) < 0.5] = 1e-5
    path = record_log(tmp_path, (times, sizes), servers=2, slots=100)
    assert TraceFile(path=path).load().service_model.violations == ()
    assert TraceFile(path=path, server=False).load().service_model.method == "unchanged"


def test_closed_loop_log_cannot_rule_out_queueing(tmp_path):
    # Eight clients take turns at one slot, so the concurrency never varies.
    ends = generate_requests(1, count=1000)[1].cumsum()
    times = np.append(np.zeros(8), ends[:-8] + 0.002)
    path = write_log(tmp_path / "a.json", times, [0] * 1000, ends - times)
    with pytest.raises(ValueError, match="queueing"):
        evaluate_trace({"path": path, "server": False})
    recovered = TraceFile(path=path, server=False, logged={"servers": 1}).load()
    assert recovered.mean_size == pytest.approx(ends[-1] / 1000, rel=0.001)


def test_logged_waits_are_subtracted(tmp_path):
    times, sizes = generate_requests(8, count=500)
    responses = simulate_pool(times, sizes, 1)[1]
    path, columns = tmp_path / "a.csv", np.c_[times, responses, np.abs(responses - sizes)]
    np.savetxt(path, columns, "%.9f", ",", header="time,latency,wait", comments="")
    assert TraceFile(path=str(path), size="latency").load().sizes == pytest.approx(sizes, abs=1e-6)


def test_response_times_without_a_unit_are_refused_if_they_show_queueing(tmp_path):
    times, sizes = generate_requests(8)
    path, responses = tmp_path / "a.csv", simulate_pool(times, sizes, 1)[1]
    np.savetxt(
        path, np.c_[times, 1000 * responses], "%.4f", ",", header="time,latency", comments=""
    )
    with pytest.raises(ValueError, match=r"set trace\.size_unit to ms or s"):
        TraceFile(path=str(path), size="latency").load()


@pytest.mark.parametrize(
    ("logged", "message"),
    [
        ({"slots": 1, "discipline": "fifo"}, "order of completions contradicts"),
        ({"policy": "least_con"}, "did you mean 'least_conn'"),
        ({"discipline": "srpt"}, "unknown trace.logged.discipline"),
    ],
)
def test_wrong_logged_values_are_refused(tmp_path, logged, message):
    path = record_log(tmp_path, generate_requests(50, count=500), servers=2, slots=3)
    with pytest.raises(ValueError, match=message):
        TraceFile(path=path, logged=logged).load()


@pytest.mark.parametrize(
    ("logged", "failure"),
    [
        ({"policy": "least_conn"}, "mean_sojourn is off"),
        ({"discipline": "ps"}, "fit discipline=fifo"),
    ],
)
def test_plan_refuses_a_failed_backtest(tmp_path, logged, failure):
    path = record_log(tmp_path, generate_requests(33), servers=4, policy="random")
    env = {"name": "dispatch", "trace": {"path": path, "logged": logged}}
    result = qgym.evaluate(env | {"servers": 4}, "rr")
    assert any(failure in note for note in result.notes)
    with pytest.raises(ValueError, match=f"cannot plan: .*{failure}"):
        qgym.plan(env, "rr", vary="env.servers", target={"mean_sojourn": 1})


def test_backtest_uses_the_longest_period_with_a_constant_pool(tmp_path):
    times, sizes = generate_requests(24)
    first = simulate_pool(times[:2200], sizes[:2200], 3)
    second = simulate_pool(times[2200:], sizes[2200:], 5)
    chosen, responses = np.append(first[0], second[0] + 3), np.append(first[1], second[1])
    backtest = evaluate_trace(write_log(tmp_path / "a.json", times, chosen, responses)).trace[
        "backtest"
    ]
    assert (backtest["passed"], backtest["logged"]["servers"]) == (True, 3)
    assert backtest["jobs"] == pytest.approx(2200, abs=10)


def test_rounding_interval_covers_the_unrounded_replay(tmp_path):
    requests = generate_requests(120, sigma=1.0)
    result = evaluate_trace(record_log(tmp_path, requests, servers=14), servers=15)
    responses = simulate_pool(*requests, 15)[1]
    assert not result.exact
    assert abs(result.cost - responses.mean()) < result.half_width < 0.2 * result.cost
    p99_error = result.metrics["p99_sojourn"] - np.quantile(responses, 0.99)
    assert abs(p99_error) < result.metric_half_widths["p99_sojourn"]
    assert any("log's 1 ms clock" in note for note in result.notes)


def test_commands_show_the_backtest(shell):
    requests = generate_requests(32, count=1000)
    chosen, responses = simulate_pool(*requests, 2, slots=2)
    write_log("a.json", requests[0], chosen, responses)
    line = "evaluate env=dispatch policy=rr env.trace.path=a.json"
    assert "Back-test passed on 1,000 jobs: mean" in shell(f"{line} out=run").out
    mean = shell.json(line)["trace"]["backtest"]["mean_sojourn"]
    assert mean["observed"] == pytest.approx(responses.mean(), rel=0.001)
    assert mean["predicted"] == pytest.approx(responses.mean(), rel=0.05)
    shell("report run")
    assert "Back-test passed" in Path("run/report/report.html").read_text()
    fitted = qgym.fit("a.json", speed=1)
    assert fitted.summary["mean_size"] == pytest.approx(requests[1].mean(), rel=0.01)
    assert (fitted.config["slots"], fitted.trace["backtest"]["passed"]) == (2, True)
