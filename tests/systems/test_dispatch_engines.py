"""The queues themselves, against a plain simulation, against Ciw and against each other."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from support import assert_covers, short_run

import qgym
from qgym.base.limits import RunawayError
from qgym.engine.baselines import baselines_of
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.systems.dispatching.dispatch import lists

DISCIPLINES = ["fifo", "lifo", "lifo_preemptive", "spt", "spt_preemptive", "srpt", "ps"]


def dispatch(**parameters):
    return qgym.make_system("dispatch", **parameters)


def environment(**parameters):
    return gymnasium.make("qgym/Dispatch-v0", max_episode_steps=-1, **parameters)


def write_trace(folder, times, sizes):
    path = folder / "jobs.csv"
    np.savetxt(path, np.c_[times, sizes], "%.17g", ",", header="time,size", comments="")
    return {"path": str(path), "time": "time", "size": "size"}


def plain_sojourns(times, sizes, discipline):
    """One server, with nothing kept in order."""
    left, ends, now, serving = {}, np.zeros(len(times)), 0.0, None
    keys = {"fifo": lambda j: j, "lifo": lambda j: -j, "spt": lambda j: (sizes[j], j)}
    key = keys.get(discipline.split("_")[0], lambda j: (left[j], j))
    for job, arrival in enumerate([*times, np.inf]):
        while left:
            if serving not in left or discipline not in ("fifo", "lifo", "spt"):
                serving = min(left, key=key)
            served = list(left) if discipline == "ps" else [serving]
            done = left[serving] * len(served) <= arrival - now
            work = left[serving] if done else (arrival - now) / len(served)
            now += work * len(served)
            left.update({j: left[j] - work for j in served})
            if not done:
                break
            ends[serving] = now
            del left[serving]
        if job < len(times):
            now, left[job] = arrival, sizes[job]
    return ends - times


@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_an_overloaded_trace_with_ties_and_zeros_is_replayed_exactly(discipline, tmp_path):
    rng, speeds = np.random.default_rng(0), [1.0, 0.5]
    times, sizes = np.cumsum(rng.integers(0, 3, 600)) * 1.0, rng.integers(0, 9, 600) / 2
    times -= times[0]
    system = dispatch(
        speed=speeds, discipline=discipline, trace=write_trace(tmp_path, times, sizes)
    )
    each = [plain_sojourns(times[i::2], sizes[i::2] / speeds[i], discipline) for i in range(2)]
    sojourns, end = np.concatenate(each), max((times[i::2] + each[i]).max() for i in range(2))
    row = qgym.evaluate(system, "rr")
    assert row.exact
    assert row.cost == pytest.approx(sojourns.mean(), rel=1e-12)
    assert row.metrics["throughput"] == pytest.approx(600 / end)
    assert row.metrics["mean_jobs"] == pytest.approx(sojourns.sum() / end)
    assert row.metrics["utilisation_0"] == pytest.approx(sizes[::2].sum() / end)
    work = sizes[::2].sum() + 2 * sizes[1::2].sum()
    assert row.metrics["mean_wait"] == pytest.approx((sojourns.sum() - work) / 600)
    for share in (50, 95, 99):
        exact = np.percentile(sojourns, share, method="inverted_cdf")
        assert row.metrics[f"p{share}_sojourn"] == pytest.approx(exact, rel=1 / 64)
    shown = {b.name for b in baselines_of(system).values() if b.is_shown(system)}
    assert {"rr", "lwl"} <= shown
    assert not shown & {"sita", "fpi_random", "fpi_sita", "card"}


@pytest.mark.parametrize(("discipline", "policy"), [("fifo", "jsq"), ("lifo", "jsq"), ("ps", "rr")])
def test_ciw_gives_the_same_sojourns_on_the_same_jobs(discipline, policy, tmp_path):
    ciw = pytest.importorskip("ciw")
    gaps, sizes = np.random.default_rng(1).exponential([[1 / 2.7], [1.0]], (2, 1500))

    class Sizes(ciw.dists.Distribution):
        def sample(self, t=None, ind=None):
            return float(sizes[ind.id_number - 1])

    router = ciw.routing.Cycle([2, 3, 4])
    if policy == "jsq":
        router = ciw.routing.LoadBalancing([2, 3, 4], tie_break="order")
    order = ciw.disciplines.LIFO if discipline == "lifo" else ciw.disciplines.FIFO
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps.tolist(), 1e9]), None, None, None],
        service_distributions=[ciw.dists.Deterministic(0.0), Sizes(), Sizes(), Sizes()],
        number_of_servers=[1] + [float("inf") if discipline == "ps" else 1] * 3,
        service_disciplines=[order] * 4,
        routing=ciw.routing.NetworkRouting([router, *(ciw.routing.Leave() for _ in range(3))]),
    )
    peer = ciw.Simulation(
        network, node_class=[ciw.Node] + [ciw.PSNode if discipline == "ps" else ciw.Node] * 3
    )
    peer.simulate_until_max_time(1e6)
    sojourns = [r.exit_date - r.arrival_date for r in peer.get_all_records() if r.node > 1]
    assert len(sojourns) == len(sizes)
    trace = write_trace(tmp_path, np.cumsum(gaps), sizes)
    row = qgym.evaluate(dispatch(servers=3, discipline=discipline, trace=trace), policy)
    assert row.cost == pytest.approx(np.mean(sojourns), rel=1e-9)


def test_a_trace_is_rescaled_to_a_load_and_feeds_sita(tmp_path):
    rng = np.random.default_rng(2)
    times, sizes = np.cumsum(rng.exponential(size=2000)), rng.integers(1, 6, 2000) * 1.0
    system = dispatch(trace=write_trace(tmp_path, times, sizes), load=0.5)
    times = (times - times[0]) * 1999 * sizes.mean() / (times[-1] - times[0])
    # Sizes 1 to 3 hold 40% of the work, and 1 to 4 hold 67%.
    parts = [plain_sojourns(times[b], sizes[b], "fifo") for b in (sizes <= 3, sizes > 3)]
    row = qgym.evaluate(system, "sita")
    assert row.exact
    assert row.cost == pytest.approx(np.concatenate(parts).mean(), rel=1e-9)
    by_hand = qgym.evaluate(system, lambda obs: int(obs[2] > 3))
    assert by_hand.cost == pytest.approx(row.cost, rel=1e-12)


@pytest.mark.parametrize("discipline", ["fifo", "srpt"])
def test_precision_outlasts_the_clock(discipline, tmp_path):
    # By the last burst, a clock that ran on could not tell these sizes from zero.
    times, sizes = np.repeat(np.arange(50) * 2.0**20, 3), np.tile([1e-12, 2e-12, 3e-12], 50)
    system = dispatch(discipline=discipline, trace=write_trace(tmp_path, times, sizes))
    for policy in ("jsq", "lwl"):
        row = qgym.evaluate(system, policy)
        assert row.cost == pytest.approx(7e-12 / 3, rel=1e-12, abs=0)
        assert row.metrics["p99_sojourn"] == pytest.approx(4e-12, rel=1 / 64, abs=0)


@pytest.mark.parametrize(
    "parameters",
    [
        # Long enough to set the clock back.
        {"servers": 3, "load": 0.3},
        {"servers": 70, "load": 0.95},
        {
            "servers": 50,
            "load": 0.005,
            "sizes": {"scv": 20},
            "arrivals": {"name": "batch", "size": 80},
        },
        {"servers": 64, "sizes": "deterministic", "arrivals": {"scv": 0}, "episode_jobs": 999},
        {"servers": 50, "arrival_rate": 150, "speed": np.linspace(1, 2, 50), "episode_jobs": 5000},
    ],
)
@pytest.mark.parametrize(
    "policy",
    [
        *({"name": "jsq", "ties": ties} for ties in ("first", "last", "random")),
        *({"name": "lwl", "ties": ties, "with_job": False} for ties in ("first", "last")),
        *({"name": "power_of_d", "by": by} for by in ("jobs", "backlog")),
        "jiq",
        "random",
    ],
    ids=str,
)
def test_the_quick_engines_give_what_the_full_one_does(parameters, policy):
    quick = qgym.make_policy(policy, dispatch(**parameters))
    plain = copy.copy(quick)
    plain.equivalent = None
    run = Run(jobs=140_000, replications=2, warmup=0)
    assert quick.equivalent.system.dynamics != plain.system.dynamics
    np.testing.assert_array_equal(simulate(quick, run).totals, simulate(plain, run).totals)


@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_littles_law_and_the_post_decision_state(discipline):
    env = environment(discipline=discipline, speed=[1, 2], load=0.6, visible_jobs=40)
    system = env.unwrapped.system
    policy, out = qgym.make_policy("random", system), np.zeros(system.afterstate_size)
    obs, _ = env.reset(seed=0)
    found = []
    for _ in range(3200):
        action = int(policy.predict(obs)[0])
        cost = system.dynamics.after(obs, action, system.constants, out)
        found.append(obs[3:5].sum())
        obs, reward, _, _, info = env.step(action)
        assert cost == pytest.approx(-reward)
        np.testing.assert_allclose(obs[:2], np.maximum(out[:2] - info["elapsed"], 0), atol=1e-9)
        assert (obs[:2] > 0).tolist() == (obs[3:5] > 0).tolist()
    row = qgym.evaluate(system, policy, jobs=400_000)
    # Poisson arrivals see the time average.
    batches = np.reshape(found, (16, -1)).mean(axis=1)
    assert_covers(batches.mean(), 2.13 * batches.std(ddof=1) / 4, 1.8 * row.cost)
    assert_covers(row.metrics["throughput"], row.metric_half_widths["throughput"], 1.8)
    assert row.metrics["mean_jobs"] == pytest.approx(row.metrics["throughput"] * row.cost, rel=1e-3)


@pytest.mark.parametrize("discipline", DISCIPLINES[1:])
def test_within_a_batch_the_next_observation_is_the_post_decision_state(discipline):
    env = environment(discipline=discipline, arrivals={"name": "batch", "size": 4}, visible_jobs=3)
    system, (obs, _), compared = env.unwrapped.system, env.reset(seed=0), 0
    out = np.zeros(system.afterstate_size)
    for step in range(400):
        system.dynamics.after(obs, step % 2, system.constants, out)
        obs, _, _, _, info = env.step(step % 2)
        if info["elapsed"] == 0:
            compared += 1
            np.testing.assert_allclose(np.delete(out, 2), np.delete(obs, 2))
    assert compared == 300


@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_an_episode_starts_from_any_observation(discipline):
    env = environment(discipline=discipline, load=0.9, queue_specific=True, visible_jobs=3)
    other = environment(**env.unwrapped.system.values())
    obs, _ = env.reset(seed=0)
    for step in range(150):
        obs = env.step(step % 2)[0]
        np.testing.assert_allclose(other.reset(options={"state": obs})[0], obs)
        assert other.step(0)[0] in other.observation_space


def test_a_starting_state_may_name_only_what_matters():
    regular = {"arrivals": {"scv": 0}, "arrival_rate": 0.5, "sizes": "deterministic"}
    env = environment(**regular)
    obs, _ = env.reset(options={"state": {"backlog_0": 6, "jobs_0": 4, "backlog_1": 1, "size": 3}})
    assert obs.tolist() == [6, 1, 3, 4, 1]
    obs, reward, *_ = env.step(1)
    assert (obs.tolist(), reward) == ([4, 2, 1, 3, 1], -4)
    assert env.reset(options={"state": {"backlog_0": 5}})[0].tolist() == [3, 0, 1, 1, 0]
    env = environment(**regular, discipline="srpt", visible_jobs=2)
    state = {"remaining_0_0": 4, "remaining_0_1": 1, "size": 2}
    assert env.reset(options={"state": state})[0].tolist() == [5, 0, 2, 2, 0, 1, 4, 0, 0]
    assert env.step(0)[1] == -(1 + 2 + 2)
    for wrong, words in [({"backlog_0": 2}, "sum"), ({"jobs_0": 1e9}, "too many")]:
        with pytest.raises(ValueError, match=words):
            env.reset(options={"state": state | wrong})


@pytest.mark.parametrize("discipline", ["fifo", "spt_preemptive"])
def test_rules_accept_anything_in_the_observation_space(discipline):
    system = dispatch(discipline=discipline, visible_jobs=2)
    obs = np.random.default_rng(0).choice([0, 1e-300, 0.5, 3, 1e18], (500, len(system.observed)))
    names = [b.name for b in baselines_of(system).values() if b.is_shown(system)]
    names.remove("rr")
    for name in names + ["optimal"] * (discipline == "fifo"):
        assert set(qgym.make_policy(name, system).predict(obs)[0]) == {0, 1}


@pytest.mark.parametrize(
    ("discipline", "policy"),
    [("fifo", "card"), ("fifo", "lookahead"), ("fifo", "optimal"), ("srpt", "fpi_sita")],
)
def test_results_do_not_depend_on_the_units(discipline, policy):
    usual = short_run(dispatch(discipline=discipline), policy)
    scaled = short_run(dispatch(discipline=discipline, sizes={"mean": 2**30}, speed=2**10), policy)
    for metric in ("mean_sojourn", "p95_sojourn"):
        assert scaled.metrics[metric] == pytest.approx(2**20 * usual.metrics[metric], rel=1e-9)


def test_a_runaway_queue_is_kept_whole_and_then_refused(monkeypatch):
    monkeypatch.setattr(lists, "_MOST_JOBS", 100)
    env = environment(
        discipline="lifo", sizes="deterministic", arrivals={"scv": 0}, arrival_rate=1.5
    )
    env.reset(seed=0)
    for _ in range(301):
        obs = env.step(0)[0]
    assert obs[3] == 101
    with pytest.raises(RunawayError):
        for _ in range(300):
            env.step(0)


def test_interchangeable_columns_belong_to_one_server_each():
    system = dispatch(servers=3, discipline="spt_preemptive", queue_specific=True, visible_jobs=2)
    names = np.array([v.name for v in system.observed])[system.interchangeable]
    assert names.size == len(system.observed)
    assert [{name.split("_")[1] for name in row} for row in names] == [{"0"}, {"1"}, {"2"}]
    assert dispatch().interchangeable.tolist() == [[0, 3], [1, 4]]
    assert dispatch(speed=[1, 2]).interchangeable is None


def test_the_potential_is_the_random_splits_value():
    from qgym.theory import mg1

    def future(backlog):
        return mg1.value([backlog], 0.8, "exponential") - backlog

    expected = future(5) + future(2 + 1.5) + 2 + 1.5
    assert dispatch().potential(np.array([[5, 2, 1.5, 1, 1]])) == pytest.approx([expected])


def test_a_variant_keeps_its_engine_when_pickled():
    variant = qgym.make_policy("jsq", dispatch(servers=100)).equivalent.system
    again = pickle.loads(pickle.dumps(variant))
    assert again.dynamics == variant.dynamics
    np.testing.assert_array_equal(again.initial_state(), variant.initial_state())
