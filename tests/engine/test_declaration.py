"""A slip in a user's declaration is refused, with the function and the state."""

import math

import numba
import numpy as np
import pytest
from support import assert_covers, short_run

import qgym
from qgym import Variable
from qgym.envs.env import QueueEnv


class Sound(qgym.MarkovSystem):
    """M/M/1, whose functions go wrong in the way that `slip` says once there are `at` jobs."""

    slip: int = 0
    at: int = 3
    arrival_rate: float = 0.25
    variables = (Variable("jobs"),)
    events = ("arrival", "departure")
    actions = ("serve",)
    measures = ("mean_jobs",)

    def rates(s, p, out):
        slip = p.slip * (s[0] == p.at)
        out[0], out[1] = p.arrival_rate + 1.05 * (slip == 1), 0.5 * (s[0] > 0)
        if slip == 2:
            s[0] += 1
        if slip == 3:
            out[0] = out[1] = 0.0

    def fire(s, event, p, tally):
        slip = p.slip * (s[0] == p.at)
        s[0] += 1 if event == 0 else -1
        if slip == 4:
            s[0] = -1
        if slip == 5:
            s[0] += 1.5
        if slip == 6:
            halve(s)
        if slip == 7:
            tally[0] = 2.0
        if slip == 8:
            tally[0] += np.random.exponential()
        if slip != 9:
            return p.slip != 10

    def act(s, action, p, tally):
        slip = p.slip * (s[0] == p.at)
        if slip == 11:
            tally[0] += math.nan
        return slip == 12 or p.slip == 13

    def accrue(s, p, dt, tally):
        slip = p.slip * (s[0] == p.at)
        tally[0] += (1.0 if slip == 14 else dt) * s[0] + (math.nan if slip == 15 else 0.0)
        tally[1] = dt * s[0] + (0.0 if slip == 16 else tally[1])


@numba.njit
def halve(s):
    s[0] = (2 * s[0] + 1) / 2


class Slots(Sound):
    slotted = True


def serve(obs, p, q):
    return 0


def simulate(system):
    return short_run(system, qgym.rule(system, serve), jobs=200_000)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (1, r"rates at \{'jobs': 3\}: a slot's probabilities sum to 1.8"),
        (2, r"rates at \{'jobs': 3\}: it changes the state"),
        (4, r"fire takes 'jobs' to -1, out of its range \[0, inf\], on '\w+' at \{'jobs': 3\}"),
        (5, r"fire at \{'jobs': 3\}: '\w+' sets a variable to \d.5, but variables are whole"),
        (6, r"fire at \{'jobs': 3\}: '\w+' sets a variable to \d.5"),
        (7, r"fire at \{'jobs': 3\}: it must add to tally\[0\]"),
        (9, r"fire at \{'jobs': 3\}: it must return True or False, not None"),
        (11, r"act at \{'jobs': 3\}: tally\[0\] \(the cost\) is nan"),
        (12, r"act at \{'jobs': 3\}: .*no time passes"),
        (13, r"act at \{'jobs': 1\}: it always returns True"),
        (14, r"accrue at \{'jobs': 3\}: tally\[0\] \(the cost\) must grow in proportion to dt"),
        (15, r"accrue at \{'jobs': 3\}: tally\[0\] \(the cost\) is nan"),
        (16, r"accrue at \{'jobs': 3\}: it must add to tally\[1\] \(mean_jobs\)"),
    ],
)
@pytest.mark.parametrize("use", [qgym.solve, simulate])
def test_a_slip_is_refused(slip, message, use):
    with pytest.raises(ValueError, match="Slots." + message):
        use(Slots(slip=slip))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (1, r"rates at \{'jobs': 900\}: a slot's probabilities sum to"),
        (3, r"rates at \{'jobs': 900\}: all rates are zero"),
        (4, r"fire takes 'jobs' to -1, out of its range"),
        (9, r"fire returned None"),
        (11, r"act adds a cost of nan, and leaves \{'jobs': 900\}"),
        (15, r"accrue at \{'jobs': 900\}: tally\[0\] \(the cost\) is nan"),
    ],
)
def test_a_slip_beyond_the_sample_is_refused_when_it_is_met(slip, message):
    class Far(Slots):
        def rates(s, p, out):
            out[0], out[1] = 0.5 + 1.05 * (p.slip == 1 and s[0] == 900), 0.25 * (s[0] > 0)
            if p.slip == 3 and s[0] == 900:
                out[0] = out[1] = 0.0

    with pytest.raises(ValueError, match="Far." + message):
        simulate(Far(slip=slip, at=900))


def test_probabilities_may_leave_room_for_a_slot_in_which_nothing_happens():
    assert qgym.solve(Slots()).cost == pytest.approx(1.0)


def test_functions_that_draw_random_numbers_are_simulated_and_never_solved():
    system = Slots(slip=8, at=0)
    with pytest.raises(qgym.TooLargeError, match="draws random numbers"):
        qgym.solve(system)
    row = qgym.evaluate(system, qgym.rule(system, serve), jobs=200_000)
    assert not row.exact
    # Half the time the queue is empty, and a quarter of those slots bring a cost of mean 1.
    assert_covers(row.cost, row.half_width, 1 + 0.5 * 0.25)


def test_a_system_that_never_decides_says_so():
    with pytest.raises(ValueError, match=r"reaches no decision.*`fire` must return True"):
        QueueEnv(Slots, slip=10).reset()
    assert "no decision ever falls due" in qgym.solve(Slots(slip=10)).notes[0]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"variables": Variable("jobs")}, "variables must list qgym.Variables"),
        ({"variables": [Variable("jobs", 5, 1)]}, r"'jobs' starts at 0, outside \[1, 5\]"),
        ({"variables": [Variable("jobs", 2.5)]}, "'jobs' needs whole bounds"),
        (
            {"variables": [Variable("jobs", 2)]},
            r"fire takes 'jobs' to 3, out of its range \[0, 2\]",
        ),
        ({"actions": "serve"}, "actions must be a list of names"),
        (
            {"act": lambda self, s, action, p, tally: False},
            r"act must take \(s, action, p, tally\)",
        ),
        ({"act": lambda s, action, p, tally: None}, "act at .* must return True or False"),
        ({"allowed": lambda s, action, p: s[0] != 2}, r"allowed at \{'jobs': 2\}: .* no action"),
        ({"rates": lambda s, p, out: (1.0, 2.0)}, "rates at .* write the rates to `out`"),
        ({"accrue": lambda s, p, dt, tally: dt * s[0]}, r"accrue at .* add the cost to tally\[0\]"),
    ],
)
def test_a_misshapen_declaration_is_refused(members, message):
    with pytest.raises(ValueError, match=message):
        qgym.solve(type("Mine", (Sound,), members)())


class Unusual(Sound):
    """Its revenue cancels its cost at three jobs, and `act` works on a float copy of the state."""

    price: float = 0.3
    labels: dict | None = None

    def act(s, action, p, tally):
        work = s / 2
        work[0] = 0.25
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * 0.1 * s[0]
        tally[0] -= dt * p.price


@pytest.mark.parametrize("price", [0.3, 1.3])
def test_a_sound_declaration_is_not_refused(price):
    system = Unusual(price=price, labels={"jobs": "orders"})
    # M/M/1 at load 0.5 holds one job on average.
    assert qgym.solve(system).cost == pytest.approx(0.1 - price)
    assert qgym.evaluate(system, lambda obs: 0).cost == pytest.approx(0.1 - price)
    assert qgym.evaluate(system, qgym.rule(system, serve), method="simulate", jobs=10**5).stable
