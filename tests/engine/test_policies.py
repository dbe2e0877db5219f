"""Users' functions and objects as policies: how they are called, their memory and their dice."""

import functools
import itertools
import pickle
import random
import sys

import numba
import numpy as np
import pytest
from numba.experimental import jitclass
from support import assert_covers, short_run

import qgym
from qgym.config.user_code import load_function

EQUAL = {"name": "routing", "service_rates": [1, 1], "load": 0.4}
EPISODES = {"name": "dispatch", "episode_jobs": 5}
# Splitting at random makes M/M/1 queues, whose means at these loads are rho / (1 - rho).
SPLIT = 0.2 / 0.8 + 0.6 / 0.4


class Gate(qgym.MarkovSystem):
    """An M/M/1 queue at load 1 with room for one job. A refusal costs 4."""

    variables = (qgym.Variable("jobs", high=1),)
    events = ("arrival", "departure")
    actions = ("refuse", "admit")

    def rates(s, p, out):
        out[0], out[1] = 1.0, s[0] > 0

    def fire(s, event, p, tally):
        s[0] -= event
        return event == 0

    def allowed(s, action, p):
        return s[0] + action <= 1

    def act(s, action, p, tally):
        s[0] += action
        tally[0] += 4.0 * (1 - action)
        return False

    def accrue(s, p, dt, tally):
        tally[0] += s[0] * dt


def run(policy, env=EQUAL, **options):
    return short_run(env, policy, **{"jobs": 2000, "replications": 3, **options})


def auto(policy, env=EQUAL):
    with pytest.warns(qgym.ShortRunWarning):
        return qgym.evaluate(env, policy, jobs=1000, replications=3)


def predicting(function):
    return type("Model", (), {"predict": function})()


def forwarded(function):
    return lambda *args, **kwargs: function(*args, **kwargs)


def greedy_if_asked(obs, state=None, episode_start=None, deterministic=False):
    return obs.argmin(axis=1) * deterministic, None


remembered = functools.cache(lambda first, second: int(first > second))
SHORTEST = {
    "keywords": lambda obs, **kwargs: obs.argmin(),
    "arguments": lambda *args: args[0].argmin(),
    "forwarded option": forwarded(lambda obs, slack=0: obs[0] > obs[1] + slack),
    "forwarded mask": forwarded(lambda obs, mask: np.where(mask, obs, np.inf).argmin()),
    "keyword mask": lambda obs, *, mask: np.where(mask, obs, np.inf).argmin(),
    "one-hot": lambda obs: np.eye(2)[obs.argmin()],
    "action or one-hot": lambda obs: 1 if obs[0] > obs[1] else (1.0, 0.0),
    "action and no state": lambda obs: (obs.argmin(), None),
    "highest": {"name": lambda obs: -obs, "stochastic": False},
    "batched": qgym.declare(lambda obs: obs.argmin(axis=1), batched=True),
    "batched in a mapping": {"name": lambda obs: obs.argmin(axis=1), "batched": True},
    "cached": lambda obs: remembered(*obs),
    "bare array": predicting(lambda self, obs: obs.argmin(axis=1)),
    "bare list": predicting(lambda self, obs: obs.argmin(axis=1).tolist()),
    "bound predict": predicting(lambda self, obs: (obs.argmin(axis=1), None)).predict,
    "one observation": predicting(lambda self, obs: (int(obs.argmin()), None)),
    "first entries": predicting(lambda self, obs: obs[0] > obs[1]),
    "first row alone": predicting(lambda self, obs: np.full(len(obs), obs[0, 0] > obs[0, 1])),
    "predict keywords": predicting(lambda self, obs, **kwargs: greedy_if_asked(obs, **kwargs)),
}


@pytest.mark.parametrize("policy", SHORTEST.values(), ids=SHORTEST)
def test_each_way_to_write_a_rule_gets_its_numbers(policy):
    result = qgym.evaluate(EQUAL, policy)
    assert (result.exact, result.notes) == (True, [])
    assert result.cost == pytest.approx(qgym.evaluate(EQUAL, "jsq").cost)
    assert run(policy).cost == pytest.approx(run("jsq").cost)


def test_an_error_in_a_policy_reaches_its_author():
    for policy in (lambda obs: {}[1], predicting(lambda self, obs, **kwargs: {}[1])):
        for method in ("exact", "simulate"):
            with pytest.raises(KeyError):
                qgym.evaluate(EQUAL, policy, method=method)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ([1, 3], "are no probabilities"),
        ([-0.5, 1.5], "are no probabilities"),
        ([np.nan, 1], "NaN"),
        ([0.2, 0.3, 0.5], "2 probabilities"),
        (None, "whole number"),
        (0.5, "whole number"),
        (2, "whole number"),
    ],
)
@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_bad_answer_is_refused(answer, message, method):
    with pytest.raises(ValueError, match=f"gave a bad action.*{message}"):
        qgym.evaluate(EQUAL, lambda obs: answer, method=method)


def quarter(obs):
    return np.array([0.25, 0.75])


def test_probabilities_are_evaluated_exactly_and_drawn_from_one_stream():
    model = predicting(lambda self, obs: (np.tile([0.25, 0.75], (len(obs), 1)), None))
    policies = quarter, lambda obs: (0.25, 0.75), model, numba.njit(quarter)
    for policy in policies:
        result = qgym.evaluate(EQUAL, policy)
        assert result.exact
        assert result.cost == pytest.approx(SPLIT, rel=1e-5)
        assert run(policy).cost == pytest.approx(run(policies[-1]).cost)
    simulated = run(policies[-1], jobs=200_000, replications=16)
    assert_covers(simulated.cost, simulated.half_width, SPLIT)


def test_masked_actions_get_no_probability():
    # Busy 3/7 of the time; an arrival is refused then, and a quarter of the other times.
    for policy in (quarter, numba.njit(quarter)):
        result = qgym.evaluate(Gate(), policy)
        assert result.cost == pytest.approx(3 / 7 + 4 * (3 / 7 + 1 / 7))
        assert "masked actions" in result.notes[0]
    with pytest.raises(ValueError, match=r"not allowed at \[1"):
        qgym.evaluate(Gate(), lambda obs: [0.0, 1.0])


class Hysteresis:
    """To server 1 from the time server 0 holds 10 jobs until it holds 2."""

    on = False

    def __call__(self, obs):
        self.on = obs[0] >= 10 or (self.on and obs[0] > 2)
        return int(self.on)


class RecurrentRoundRobin:
    def predict(self, obs, state=None, episode_start=None, deterministic=True):
        state = np.zeros(len(obs), int) if state is None else 1 - state
        return state, state


def test_hysteresis_is_simulated_with_its_memory():
    policy = Hysteresis()
    result = qgym.evaluate({**EQUAL, "load": 0.8}, policy, jobs=200_000)
    # 9.487 is the mean of the chain that has `on` in its state.
    assert_covers(result.cost, result.half_width, 9.487)
    assert not result.exact
    assert "'on'" in result.notes[0]
    assert vars(policy) == {}


def test_a_recurrent_state_is_carried():
    result = qgym.evaluate(EQUAL, RecurrentRoundRobin(), jobs=100_000)
    # Each queue is E2/M/1, with sigma = (0.8 / (1.8 - sigma))^2 and a mean of 0.4 / (1 - sigma).
    assert_covers(result.cost, result.half_width, 0.8 / (1 - (2.6 - 4.2**0.5) / 2))


TURN, TURNS = 1, {"last": 1}
COUNT = itertools.count()


def in_a_global(obs):
    global TURN
    TURN = 1 - TURN
    return TURN


def in_a_global_dict(obs):
    TURNS["last"] ^= 1
    return TURNS["last"]


def in_an_attribute(obs):
    in_an_attribute.calls = getattr(in_an_attribute, "calls", -1) + 1
    return in_an_attribute.calls % 2


def in_a_default(obs, seen=[]):  # noqa: B006
    seen.append(obs)
    return 1 - len(seen) % 2


def in_a_closure():
    turn = 1

    def policy(obs):
        nonlocal turn
        turn = 1 - turn
        return turn

    return policy


class InAClass:
    turn = 1

    def __call__(self, obs):
        InAClass.turn = 1 - InAClass.turn
        return InAClass.turn


class InSlots:
    __slots__ = ("turn",)

    def reset(self):
        self.turn = 1

    def act(self, obs):
        self.turn = 1 - self.turn
        return self.turn


class InABatchedArray:
    def __init__(self):
        self.turns = np.ones(100, int)

    def predict(self, obs):
        self.turns[: len(obs)] ^= 1
        return self.turns[: len(obs)], None


def in_a_compiled_closure():
    turn = np.ones(1, np.int64)

    @numba.njit
    def policy(obs):
        turn[0] = 1 - turn[0]
        return turn[0]

    return policy


def in_a_jitclass():
    @jitclass([("turn", numba.int64)])
    class Turns:
        def __init__(self):
            self.turn = 1

        def take(self):
            self.turn = 1 - self.turn
            return self.turn

    turns = Turns()
    return numba.njit(lambda obs: turns.take())


def around_a_baseline():
    inner = qgym.make_policy("rr", EQUAL)
    return lambda obs: inner.predict(obs)[0]


ALTERNATING = {
    "global": lambda: in_a_global,
    "global dict": lambda: in_a_global_dict,
    "global iterator": lambda: lambda obs: next(COUNT) % 2,
    "function attribute": lambda: in_an_attribute,
    "default": lambda: in_a_default,
    "closure": in_a_closure,
    "class attribute": InAClass,
    "slots and reset": lambda: InSlots().act,
    "batched array": InABatchedArray,
    "state": RecurrentRoundRobin,
    "compiled closure": in_a_compiled_closure,
    "jitclass": in_a_jitclass,
    "baseline": around_a_baseline,
}


@pytest.mark.parametrize("make", ALTERNATING.values(), ids=ALTERNATING)
def test_each_replication_and_each_scoring_has_a_memory_of_its_own(make):
    policy, expected = make(), auto("rr").cost
    for _ in range(2):
        assert auto(policy).cost == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["closure", "slots and reset", "batched array", "state"])
def test_a_memory_starts_anew_in_each_episode(kind):
    expected = run("rr", EPISODES, jobs=300).cost
    assert run(ALTERNATING[kind](), EPISODES, jobs=300).cost == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["closure", "state"])
def test_a_memory_moves_to_other_parameters_and_each_row_of_predict_has_its_own(kind):
    policy = qgym.make_policy(ALTERNATING[kind](), {**EQUAL, "load": 0.7})
    assert auto(policy).cost == pytest.approx(auto("rr").cost)
    starts = [True, True], [False, False], [False, False], [False, True]
    actions = [policy.predict(np.zeros((2, 2)), episode_start=s)[0].tolist() for s in starts]
    assert actions == [[0, 0], [1, 1], [0, 0], [1, 0]]


def test_probabilities_move_to_other_parameters_and_pickle():
    policy = pickle.loads(pickle.dumps(qgym.make_policy(quarter, {**EQUAL, "load": 0.7})))
    assert qgym.evaluate(EQUAL, policy).cost == pytest.approx(SPLIT, rel=1e-5)


def test_a_memory_that_shows_late_or_briefly_is_found():
    class Late:
        calls = 0

        def __call__(self, obs):
            self.calls += 1
            return 0 if self.calls > 10**7 else obs.argmin()

    class Brief:
        def __init__(self):
            self.after = False

        def __call__(self, obs):
            self.after = obs[0] == 11 and obs[1] == 9
            return obs.argmin()

    assert not auto(Late()).exact
    assert not auto(Brief()).exact


def test_a_memory_found_in_the_middle_of_a_batched_run_is_not_shared():
    class Latch:
        def __init__(self):
            self.stuck = False

        def predict(self, obs):
            self.stuck |= bool((obs[:, 0] >= 7).any())
            return obs.argmin(axis=1) * self.stuck, None

    assert run(Latch()).cost == run(qgym.declare(Latch(), stateful=True)).cost


def test_a_generator_is_said_not_to_rewind():
    turns = (turn % 2 for turn in itertools.count())
    result = qgym.evaluate(EQUAL, lambda obs: next(turns), jobs=20_000)
    assert_covers(result.cost, result.half_width, 1.097)
    assert any("cannot be rewound" in note for note in result.notes)


def test_a_log_is_simulated_unless_it_is_declared_harmless():
    log = []

    def logging(obs):
        log.append(obs)
        return obs.argmin()

    result = auto(logging)
    assert (result.cost, log) == (pytest.approx(run("jsq", jobs=1000).cost), [])
    assert "declare stateful=False" in result.notes[0]
    assert qgym.evaluate(EQUAL, qgym.declare(logging, stateful=False)).exact
    assert log


def test_a_false_declaration_is_still_probed():
    assert not auto(qgym.declare(in_a_closure(), stateful=False)).exact


class Coin:
    def __init__(self):
        self.rng, self.calls = np.random.default_rng(1), 0

    def __call__(self, obs):
        self.calls += 1
        return self.rng.integers(2)


class CoinSeededAtReset(Coin):
    def reset(self):
        self.rng = np.random.default_rng(1)


class CoinMadeLate:
    rng = None

    def __call__(self, obs):
        self.rng = self.rng or random.Random(1)
        return self.rng.randrange(2)


@pytest.mark.parametrize(
    "policy",
    [Coin(), CoinSeededAtReset(), CoinMadeLate(), lambda obs: np.random.randint(2)],
    ids=["own", "seeded at reset", "made late", "global"],
)
def test_random_numbers_follow_the_seed_and_differ_between_replications(policy, tmp_path):
    # A trace leaves the policy's draws as the only chance there is.
    (tmp_path / "jobs.csv").write_text("time,size\n" + "".join(f"{t},1.7\n" for t in range(200)))
    env = {"name": "dispatch", "trace": {"path": str(tmp_path / "jobs.csv")}}
    before = pickle.dumps((np.random.get_state(), getattr(policy, "rng", None)))
    first, again, other = (run(policy, env, jobs=600, seed=seed) for seed in (0, 0, 1))
    assert first.cost == again.cost != other.cost
    assert not first.exact
    assert len(set(first.replicates)) == 3
    assert pickle.dumps((np.random.get_state(), getattr(policy, "rng", None))) == before


def test_a_batched_function_gets_a_row_for_each_replication():
    sizes = []

    @qgym.declare(batched=True, stateful=False)
    def least_work(obs):
        sizes.append(len(obs))
        return obs[:, :2].argmin(axis=1)

    ours, compiled = (run(p, "dispatch", replications=64) for p in (least_work, "lwl"))
    assert ours.cost == pytest.approx(compiled.cost)
    assert np.median(sizes) == 64


def test_a_declaration_is_checked():
    with pytest.raises(ValueError, match="batched"):
        qgym.declare(quarter, batched="yes")
    with pytest.raises(ValueError, match="batchd"):
        qgym.evaluate(EQUAL, {"name": quarter, "batchd": True})


def test_a_function_keeps_an_option_that_is_named_like_a_declaration(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(
        "def rows(obs, slack=5):\n    return obs[:, 0] > obs[:, 1] + slack\n"
        "def own(obs, batched=False):\n    return batched and obs[0] > obs[1]\n"
    )
    expected, system = qgym.evaluate(EQUAL, "jsq").cost, qgym.make_system("routing")
    for name, options in (("rows", {"slack": 0, "batched": True}), ("own", {"batched": True})):
        policy = load_function(f"{tmp_path / 'mine.py'}:{name}", options, system)
        assert qgym.evaluate(EQUAL, policy).cost == pytest.approx(expected)
