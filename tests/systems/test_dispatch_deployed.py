"""Estimated sizes, several dispatchers and the balancers' rules, against a plain simulation."""

import heapq
import math
from collections import defaultdict
from itertools import count
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from support import assert_covers, assert_theory_matches_simulation, short_run

import qgym
from qgym.api.compare import default_policies
from qgym.api.diagnostics import check_tails
from qgym.base.streams import CLOCKS, POLICY, below, seed_streams
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.engine.system import COST
from qgym.systems.dispatching.dispatch.plans import make_plan

DISCIPLINES = ["fifo", "lifo", "lifo_preemptive", "spt", "spt_preemptive", "srpt", "ps"]
JOBS, SPEEDS = 400, [1.0, 0.5, 2.0]


def dispatch(**parameters):
    return qgym.make_system("dispatch", **parameters)


def environment(**parameters):
    return gymnasium.make("qgym/Dispatch-v0", max_episode_steps=-1, **parameters)


def some_jobs(gap=0.4):
    rng = np.random.default_rng(1)
    times, sizes = np.cumsum(rng.exponential(gap, JOBS)), rng.lognormal(-0.5, 1, JOBS)
    return np.c_[times - times[0], sizes, sizes * rng.lognormal(0, 1, JOBS)]


def write_trace(path, jobs, estimated=True):
    np.savetxt(path, jobs, "%.17g", ",", header="time,size,guess", comments="")
    trace = {"path": str(path), "time": "time", "size": "size"}
    return {**trace, "estimate": "guess"} if estimated else trace


def in_order(queue, discipline):
    """A server's jobs in order of service, as far as estimates can tell."""
    keys = {"fifo": lambda j: j.time, "lifo": lambda j: -j.time, "spt": lambda j: j.guess}
    key = keys.get(discipline.split("_")[0], lambda j: max(j.guess - j.served, 0))
    held = discipline in ("lifo", "spt")
    return sorted(queue, key=lambda j: (not (held and j.served > 0), key(j)))


def plain_total(jobs, speeds, discipline, dispatchers, rng, balancer):
    """The total sojourn. `balancer()` makes one dispatcher, which is told only of its own jobs."""
    balancers, queues = [balancer() for _ in range(dispatchers)], [[] for _ in speeds]
    total = before = 0.0
    for time, size, guess in [*jobs, (math.inf, 0, 0)]:
        for server, queue in enumerate(queues):
            now = before
            while queue and now < time:
                served = list(queue) if discipline == "ps" else in_order(queue, discipline)[:1]
                job = min(served, key=lambda j: j.size - j.served)
                work = min(job.size - job.served, (time - now) / len(served))
                done, now = work == job.size - job.served, now + work * len(served)
                for each in served:
                    each.served += work
                if not done:
                    break
                queue.remove(job)
                total += now - job.time
                balancers[job.owner].returned(server, now - job.time, now)
        if time == math.inf:
            return total
        owner = below(rng, CLOCKS, dispatchers) if dispatchers > 1 else 0
        own = [[j for j in in_order(queue, discipline) if j.owner == owner] for queue in queues]
        server, before = balancers[owner].choose(own, guess, time), time
        times = {"size": size / speeds[server], "guess": guess / speeds[server], "served": 0.0}
        queues[server].append(SimpleNamespace(time=time, owner=owner, **times))


def left(job):
    return max(job.guess - job.served, 1e-9 * job.guess)


class Balancer:
    def returned(self, server, latency, now):
        pass


@pytest.mark.parametrize("dispatchers", [1, 3])
@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_each_observation_holds_its_dispatchers_own_estimates(discipline, dispatchers, tmp_path):
    jobs, depth = some_jobs(gap=0.3), 0 if discipline == "fifo" else 3
    env = environment(
        servers=3,
        speed=SPEEDS,
        discipline=discipline,
        visible_jobs=3,
        dispatchers=dispatchers,
        trace=write_trace(tmp_path / "jobs.csv", jobs),
    )
    shown, rewards, actions = [env.reset(seed=0)[0]], [], np.random.default_rng(0)
    rng, numbers = seed_streams(0), count()

    class Checker(Balancer):
        def __init__(self):
            self.number = next(numbers)

        def choose(self, own, guess, now):
            expected = [*(sum(map(left, queue)) for queue in own), guess, *map(len, own)]
            for measure in [left] + [lambda j: j.guess] * (discipline == "spt_preemptive"):
                for queue in own:
                    expected += [*map(measure, queue), 0, 0, 0][:depth]
            expected += [self.number] * (dispatchers > 1)
            np.testing.assert_allclose(shown[-1], expected, atol=1e-6)
            # An overdue job still counts for something.
            assert ((shown[-1][:3] > 0) == [bool(queue) for queue in own]).all()
            server = int(actions.integers(3))
            obs, reward, *_ = env.step(server)
            shown.append(obs)
            rewards.append(reward)
            return server

    total = plain_total(jobs, SPEEDS, discipline, dispatchers, rng, Checker)
    assert -sum(rewards) == pytest.approx(total, rel=1e-10)
    for obs in shown[:-1:40]:
        np.testing.assert_allclose(env.reset(options={"state": obs})[0], obs, atol=1e-8)


@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_a_true_size_shows_only_once_its_job_has_left(discipline, tmp_path):
    def seen(sizes):
        jobs = np.c_[np.arange(12), sizes, [3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8]]
        trace = write_trace(tmp_path / f"{sizes[0]}.csv", jobs)
        env = environment(discipline=discipline, trace=trace)
        env.reset(seed=0)
        return [(obs.tolist(), reward) for obs, reward, *_ in map(env.step, [0, 1] * 5)]

    assert seen(np.arange(12) + 20) == seen(90 - np.arange(12)) != seen(np.ones(12))


def deadlines(weights, bias, round_length=None):
    """Envoy's scheduler, as a heap. Given the picks in a round, it starts at a random one."""

    def make(rng, load):
        class Schedule(Balancer):
            def __init__(self):
                self.order, self.started = count(), round_length is None
                self.heap = sorted((1 / w, next(self.order), i) for i, w in enumerate(weights))

            def choose(self, own, guess, now):
                if not self.started:
                    self.started = True
                    for _ in range(below(rng, POLICY, 2**24) % round_length):
                        self.choose([[]] * len(own), guess, now)
                due, _, i = heapq.heappop(self.heap)
                weight = weights[i] / (len(own[i]) + 1) ** bias
                heapq.heappush(self.heap, (due + 1 / weight, next(self.order), i))
                return i

        return Schedule

    return make


def drawing(choices):
    def make(rng, load):
        class Drawing(Balancer):
            def choose(self, own, guess, now):
                drawn = [below(rng, POLICY, len(own)) for _ in range(choices)]
                return min(drawn, key=lambda i: len(own[i]))

        return Drawing

    return make


def peak(decay, initial):
    def make(rng, load):
        class Peak(Balancer):
            def __init__(self):
                self.rtt, self.at = defaultdict(lambda: initial), defaultdict(float)

            def returned(self, server, latency, now):
                if latency > self.rtt[server]:
                    self.rtt[server] = latency
                else:
                    old = math.exp((self.at[server] - now) / decay)
                    self.rtt[server] = self.rtt[server] * old + latency * (1 - old)
                self.at[server] = now

            def choose(self, own, guess, now):
                servers = list(range(len(own)))
                pair = [servers.pop(below(rng, POLICY, len(servers))) for _ in range(2)]
                for i in pair:
                    self.returned(i, 0, now)
                return min(pair, key=lambda i: self.rtt[i] * (len(own[i]) + 1))

        return Peak

    return make


def guarded(base, tightness):
    def make(rng, load):
        width = 1 + 1 / (1 + math.log(1 / (1 - load)))

        class Guarded(Balancer):
            def __init__(self):
                self.work, self.turn = defaultdict(lambda: np.zeros(3)), [0, 1, 2]

            def choose(self, own, guess, now):
                for work in self.work.values():
                    work[[not queue for queue in own]] = work.min()
                rank = math.floor(math.log(guess, width))
                work, limit = self.work[rank], tightness * width ** (rank + 1)
                allowed = [i for i in range(3) if work[i] - work.min() + guess < limit]
                if base == "random":
                    server = allowed[below(rng, POLICY, len(allowed))]
                else:
                    scores = {
                        "rr": self.turn.index,
                        "jsq": lambda i: len(own[i]),
                        "lwl": lambda i: sum(map(left, own[i])),
                    }
                    server = min(allowed, key=scores[base])
                work[server] += guess
                self.turn.append(self.turn.pop(self.turn.index(server)))
                return server

        return Guarded

    return make


RULES = [
    ({"name": "rr"}, deadlines([1, 1, 1], 0)),
    ({"name": "weighted_rr"}, deadlines(SPEEDS, 0, 7)),
    ({"name": "least_request"}, drawing(2)),
    ({"name": "least_request", "choices": 3}, drawing(3)),
    ({"name": "least_request", "weights": [2, 1, 4], "bias": 2}, deadlines([2, 1, 4], 2, 7)),
    ({"name": "peak_ewma"}, peak(10, 1)),
    ({"name": "peak_ewma", "decay": 2, "initial": 30}, peak(2, 30)),
    *(
        ({"name": "guardrails", "base": base, "tightness": g}, guarded(base, g))
        for base, g in [("random", 1), ("rr", 1), ("jsq", 1.5), ("lwl", 2)]
    ),
]


@pytest.mark.parametrize(("discipline", "dispatchers"), [("fifo", 1), ("srpt", 1), ("ps", 3)])
@pytest.mark.parametrize(("policy", "plain"), RULES, ids=[str(rule) for rule, _ in RULES])
def test_a_rule_matches_its_plain_version(policy, plain, discipline, dispatchers, tmp_path):
    jobs, speeds = some_jobs(), [1.0] * 3 if policy["name"] == "guardrails" else SPEEDS
    trace = write_trace(tmp_path / "jobs.csv", jobs)
    system = dispatch(
        servers=3, speed=speeds, discipline=discipline, dispatchers=dispatchers, trace=trace
    )
    output = simulate(qgym.make_policy(policy, system), Run(jobs=1, replications=2))
    rng, load = seed_streams(0, 0), jobs[:, 1].mean() * (JOBS - 1) / jobs[-1, 0] / 3
    total = plain_total(jobs, speeds, discipline, dispatchers, rng, plain(rng, load))
    assert output.totals[0, 0, COST] == pytest.approx(total, rel=1e-10)


@pytest.mark.parametrize("speeds", [[1.0] * 3, SPEEDS])
def test_the_central_queue_needs_no_sizes_and_on_equal_servers_is_lwl(speeds, tmp_path):
    jobs, waiting, busy, total = some_jobs(), [], {}, 0.0
    events = [(time, None, size) for time, size, _ in jobs]
    while events:
        now, freed, size = heapq.heappop(events)
        waiting += [(now, size)] if freed is None else []
        busy.pop(freed, None)
        if waiting and len(busy) < 3:
            server = max(set(range(3)) - set(busy), key=speeds.__getitem__)
            arrived, size = busy[server] = waiting.pop(0)
            heapq.heappush(events, (now + size / speeds[server], server, 0))
            total += now + size / speeds[server] - arrived
    trace = write_trace(tmp_path / "jobs.csv", jobs)
    system = dispatch(servers=3, speed=speeds, dispatchers=2, discipline="ps", trace=trace)
    row = qgym.evaluate(system, "central_queue")
    assert (row.exact, row.kind, row.needs) == (True, "policy", "queue lengths")
    assert row.cost == pytest.approx(total / JOBS, rel=1e-12)
    exact = dispatch(servers=3, speed=speeds, trace=write_trace(tmp_path / "a.csv", jobs, False))
    assert (qgym.evaluate(exact, "lwl").cost == pytest.approx(row.cost)) == (speeds != SPEEDS)


def test_only_the_closed_forms_that_still_hold_are_given():
    def kept(**parameters):
        return {prediction.policy for prediction in dispatch(**parameters).theory()}

    assert kept(size_error=1) == {"random", "rr", "central_queue"}
    assert kept(dispatchers=2) == {"random", "sita", "sita_optimal", "central_queue"}
    assert kept(size_error=1, discipline="srpt") == set()
    assert dispatch(size_error=1).theory_of("sita", {}) == []
    assert_theory_matches_simulation(dispatch(size_error=1, servers=3), jobs=400_000)
    assert_theory_matches_simulation(dispatch(size_error=1, dispatchers=2, discipline="ps"))
    # Erlang's formula for two servers: 1 / (1 - load^2).
    row = qgym.evaluate(dispatch(size_error=1), "central_queue")
    assert_covers(row.cost, row.half_width, 1 / (1 - 0.8**2))


@pytest.mark.parametrize(
    ("change", "unknown"),
    [({"size_error": 1}, {"lwl", "sita"}), ({"dispatchers": 2}, {"lwl", "sita", "jsq"})],
)
def test_stability_is_claimed_only_for_a_rule_that_is_told_the_truth(change, unknown):
    for name in ("random", "rr", "jsq", "lwl", "sita"):
        assert qgym.make_policy(name, dispatch(**change)).stable is (name not in unknown or None)


def test_least_request_is_unstable_once_the_slow_server_is_drawn_too_often():
    # Both draws find it a quarter of the time, and it has a fifth of the capacity.
    for load, stable in [(0.79, True), (0.81, False)]:
        assert qgym.make_policy("least_request", dispatch(speed=[1, 4], load=load)).stable is stable


def test_an_overdue_job_blocks_srpt_as_a_long_one_blocks_fifo():
    heavy = {"discipline": "srpt", "sizes": {"name": "pareto", "shape": 1.8}}
    assert not qgym.make_policy("random", dispatch(**heavy)).infinite
    assert qgym.make_policy("random", dispatch(**heavy, size_error=0.5)).infinite
    assert "variance is infinite" in check_tails(dispatch(**heavy, size_error=0.5), 10**6).reason


def test_the_optimum_for_true_sizes_is_a_bound():
    bound, exact = (
        qgym.solve(dispatch(load=0.5, **more), jobs=200_000, step=1)
        for more in ({"size_error": 1}, {})
    )
    assert (bound.kind, bound.needs, bound.cost) == ("bound", None, exact.cost)
    assert (exact.kind, exact.needs) == ("grid", "job sizes")


def test_the_error_is_lognormal_unbiased_and_leaves_the_jobs_as_they_are():
    def sizes(**more):
        envs = gymnasium.make_vec("qgym/Dispatch-v0", 50, **more)
        envs.reset(seed=0)
        return np.ravel([envs.step(np.zeros(50, int))[0][:, 2] for _ in range(400)])

    errors = np.log(sizes(size_error=0.8) / sizes())
    assert errors.mean() == pytest.approx(-(0.8**2) / 2, abs=4 * 0.8 / math.sqrt(len(errors)))
    assert errors.std() == pytest.approx(0.8, abs=4 * 0.8 / math.sqrt(2 * len(errors)))
    assert dispatch(size_error=0, dispatchers=1).key == dispatch().key
    assert dispatch(size_error=1).key != dispatch(size_error=2).key


@pytest.mark.parametrize("sizes", ["exponential", "deterministic"])
def test_sita_cuts_the_estimates_so_that_the_true_loads_are_equal(sizes):
    system = dispatch(servers=3, load=0.6, size_error=1.5, sizes=sizes)
    row, plan = qgym.evaluate(system, "sita", jobs=500_000), make_plan(system, "sita")
    for name in ("utilisation_0", "utilisation_2"):
        assert_covers(row.metrics[name], row.metric_half_widths[name], 0.6)
    # Each server is an M/G/1 queue, so the Pollaczek-Khinchine formula checks the second moments.
    waits = [plan.rate * feed.share**2 * feed.times.moment(2) / (2 * 0.4) for feed in plan.feeds]
    assert_covers(row.cost, row.half_width, 1 + sum(waits))


def test_sita_balances_a_log_whose_estimates_are_far_too_high(tmp_path):
    jobs = some_jobs(gap=1) * [1, 1, 50]
    row = qgym.evaluate(dispatch(trace=write_trace(tmp_path / "jobs.csv", jobs)), "sita")
    busy = [row.metrics[f"utilisation_{i}"] for i in range(2)]
    assert abs(busy[0] / sum(busy) - 0.5) <= jobs[:, 1].max() / jobs[:, 1].sum()


def test_the_clock_can_be_set_back(tmp_path):
    jobs = some_jobs()
    jobs[:, 0] += 2**16 * jobs[:, 1].mean() - 80
    jobs[0, 0] = 0
    system = dispatch(servers=3, trace=write_trace(tmp_path / "jobs.csv", jobs))
    output = simulate(qgym.make_policy("peak_ewma", system), Run(jobs=1, replications=2))
    rng = seed_streams(0, 0)
    total = plain_total(jobs, [1.0] * 3, "fifo", 1, rng, peak(10, 1)(rng, 0))
    assert output.totals[0, 0, COST] == pytest.approx(total, rel=1e-8)


def test_the_balancers_are_compared_unasked_only_for_a_real_service(tmp_path):
    def shown(**parameters):
        names = [
            policy["name"]
            for policy in default_policies(dispatch(**parameters), {})
            if policy != "ready"
        ]
        return {"weighted_rr", "least_request", "peak_ewma", "guardrails"} & set(names)

    trace = write_trace(tmp_path / "jobs.csv", some_jobs(gap=1), estimated=False)
    assert shown() == set()
    assert shown(discipline="srpt") == {"guardrails"}
    assert shown(trace=trace) == shown(size_error=1) == {"least_request", "peak_ewma"}
    assert "weighted_rr" in shown(trace=trace, speed=[1, 2])


def test_bad_input_is_refused_with_its_cause(tmp_path):
    with pytest.raises(ValueError, match=r"size_error or trace\.estimate"):
        dispatch(size_error=1, trace=write_trace(tmp_path / "jobs.csv", some_jobs()))
    with pytest.raises(ValueError, match="one speed"):
        qgym.make_policy("guardrails", dispatch(speed=[1, 2]))
    with pytest.raises(ValueError, match="weights needs 1 or 2 values"):
        qgym.make_policy("weighted_rr", dispatch(), weights=[1, 2, 3])
    for name in ("peak_ewma", "central_queue"):
        policy = qgym.make_policy(name, dispatch())
        with pytest.raises(ValueError, match="score it with evaluate"):
            policy.predict(np.ones(5))
        with pytest.raises(ValueError, match="made for other"):
            short_run(dispatch(load=0.5), policy)
