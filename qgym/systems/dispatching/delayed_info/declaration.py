"""The Markov declaration, for exponential delays. The job-level step shares its events."""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.engine.layout import Layout, array

# Action SEND + i sends a job to server i.
HOLD, SEND = range(2)


class Observation(Layout):
    held: int
    # The jobs sent to each server whose completion has not been reported.
    unconfirmed: np.ndarray = array("servers")


class Variables(Observation):
    # For the lower bound only: the other variables as the last decision left them.
    earlier: np.ndarray = array("recalled")
    # The reports on their way from each server. It still has `unconfirmed - news` jobs.
    news: np.ndarray = array("servers")


class _Earlier(Observation):
    news: np.ndarray = array("servers")


class Tally(Layout):
    """The cost, which is the waiting jobs, and then the system's `measures`."""

    waiting: float
    jobs: float
    held: float
    news: float
    unseen: float
    busy: np.ndarray = array("servers")


class _Events(Layout):
    arrival: float
    completions: np.ndarray = array("servers")
    news: np.ndarray = array("servers")


ARRIVAL, COMPLETION = map(_Events.offset, ("arrival", "completions"))


@compiled
def news_event(server: int, p: Constants) -> int:
    return COMPLETION + p.servers + server


@compiled
def allowed(obs: np.ndarray, action: int, p: Constants) -> bool:
    shown = Observation(obs, p)
    if shown.held < 1:
        return action == HOLD
    if action == HOLD:
        for i in range(p.servers):
            if shown.unconfirmed[i] == 0:
                return False
    return True


@compiled
def rates(s: np.ndarray, p: Constants, out: np.ndarray) -> None:
    v, events = Variables(s, p), _Events(out, p)
    events.arrival = p.arrival_rate
    for i in range(p.servers):
        events.completions[i] = p.service_rate * (v.unconfirmed[i] > v.news[i])
        events.news[i] = v.news[i] / p.delay


@compiled
def fire(s: np.ndarray, event: int, p: Constants, tally: np.ndarray) -> bool:
    v, reporting = Variables(s, p), event - news_event(0, p)
    if event == ARRIVAL:
        v.held += 1
    elif reporting < 0:
        v.news[event - COMPLETION] += 1
        return False
    else:
        v.unconfirmed[reporting] -= 1
        v.news[reporting] -= 1
    return True


@compiled
def send(s: np.ndarray, action: int, p: Constants) -> None:
    if action != HOLD:
        shown = Observation(s, p)
        shown.held -= 1
        shown.unconfirmed[action - SEND] += 1


@compiled
def act(s: np.ndarray, action: int, p: Constants, tally: np.ndarray) -> bool:
    send(s, action, p)
    if p.recalled:
        v = Variables(s, p)
        earlier = _Earlier(v.earlier, p)
        earlier.held = v.held
        for i in range(p.servers):
            earlier.unconfirmed[i], earlier.news[i] = v.unconfirmed[i], v.news[i]
    return False


@compiled
def accrue(s: np.ndarray, p: Constants, dt: float, tally: np.ndarray) -> None:
    v, sums = Variables(s, p), Tally(tally, p)
    jobs, working, news = v.held, 0, 0
    for i in range(p.servers):
        there = v.unconfirmed[i] - v.news[i]
        jobs, working, news = jobs + there, working + (there > 0), news + v.news[i]
        sums.busy[i] += dt * (there > 0)
    integrate(sums, dt, jobs, working, v.held, news)


@compiled
def integrate(sums: Tally, dt: float, jobs: float, busy: float, held: float, news: float) -> None:
    sums.waiting += dt * (jobs - busy)
    sums.jobs += dt * jobs
    sums.held += dt * held
    sums.news += dt * news
