"""The six-class re-entrant network with a cap on each class, and its policies without the caps.

Classes count from 0 here. Station 0 serves classes 0 to 2, and station 1 the others. The routes
are 0, 3, 1, 4 and 2, 5. Time is in mean gaps between the arrivals of one route.
"""

import numba
import numpy as np

import qgym

GAP, LOAD = 140 / 9, 0.9
RATES = GAP / np.array([8.0, 2.0, 4.0, 6.0, 7.0, 1.0])
EXIT, IDLE = -1, 3
NEXT = np.array([3, 4, 5, 1, EXIT, EXIT])
# The mean service that a job of each class has yet to get, at both stations together.
WORK = np.array([23.0, 9.0, 5.0, 15.0, 7.0, 1.0]) / GAP
# Each station's place in an action. The first allowed action is then last buffer first.
PLACES = np.array([2, 1, 0, IDLE])


@numba.njit
def may_serve(s, station, place, p):
    k = 3 * station + place
    return s[k] > 0 and (NEXT[k] == EXIT or s[NEXT[k]] < p.caps[NEXT[k]])


@numba.njit
def may_choose(s, station, place, p):
    if station == 1 and p.quickest_first and s[5] > 0:
        return place == 2
    if place != IDLE:
        return may_serve(s, station, place, p)
    return not (
        may_serve(s, station, 0, p) or may_serve(s, station, 1, p) or may_serve(s, station, 2, p)
    )


class Box(qgym.MarkovSystem):
    """A class is not served while its next class is full, so no job vanishes inside the network.

    An arrival to a full class is turned away at a price: the time in which the spare capacity of
    one station would clear the work of both. One more job costs about half of that.
    """

    caps: tuple[int, ...] = (8, 4, 4, 8, 4, 2)
    # Whether the last class, which is six times as quick as its rivals and then leaves, goes first.
    quickest_first: bool = True
    base_price: int = 20

    events = ("completion_1", "completion_2", "arrival_1", "arrival_3")
    actions = tuple(f"{first}+{second}" for first in "321-" for second in "654-")
    measures = ("mean_jobs", "turned_away", *(f"at_cap_{k}" for k in range(1, 7)))

    @property
    def variables(self):
        jobs = [qgym.Variable(f"jobs_{k}", cap) for k, cap in enumerate(self.caps, 1)]
        return jobs + [qgym.Variable(f"place_{i}", IDLE, start=IDLE) for i in (1, 2)]

    def rates(s, p, out):
        for station in range(2):
            out[station] = 0.0 if s[6 + station] == IDLE else RATES[3 * station + s[6 + station]]
        out[2], out[3] = 1.0, 1.0

    def fire(s, event, p, tally):
        if event < 2:
            k = 3 * event + s[6 + event]
            s[k] -= 1
            if NEXT[k] != EXIT:
                s[NEXT[k]] += 1
        elif s[2 * (event - 2)] < p.caps[2 * (event - 2)]:
            s[2 * (event - 2)] += 1
        else:
            work = 0.0
            for k in range(6):
                work += WORK[k] * s[k]
            # Whole numbers take less memory.
            tally[0] += np.ceil(work / (1 - LOAD)) + p.base_price
            tally[2] += 1
        s[6], s[7] = IDLE, IDLE
        return True

    def allowed(s, action, p):
        return may_choose(s, 0, PLACES[action // 4], p) and may_choose(s, 1, PLACES[action % 4], p)

    def act(s, action, p, tally):
        s[6], s[7] = PLACES[action // 4], PLACES[action % 4]
        return False

    def accrue(s, p, dt, tally):
        for k in range(6):
            tally[0] += dt * s[k]
            tally[1] += dt * s[k]
            tally[3 + k] += dt * (s[k] == p.caps[k])


def table_of(box, controller):
    """The box's action at each length of the queues."""
    shape = tuple(cap + 1 for cap in box.caps)
    table = np.empty(shape, np.int8)
    rows = np.full((table[0].size, 8), IDLE)
    rows[:, 1:6] = np.indices(shape[1:]).reshape(5, -1).T
    for jobs in range(shape[0]):
        rows[:, 0] = jobs
        table[jobs] = controller.predict(rows)[0].reshape(shape[1:])
    return table


def without_caps(table, most=200):
    """A policy for `reentrant`: the table's action at the nearest lengths inside the box.

    A station that the table leaves idle serves its last buffer first. So do both from `most` jobs
    on. That rule is stable, and a policy that differs from it in finitely many states is too.
    """
    flat, shape = table.ravel(), np.array(table.shape)

    @numba.njit
    def policy(obs):
        row = jobs = 0
        for k in range(6):
            row, jobs = row * shape[k] + min(int(obs[k]), shape[k] - 1), jobs + int(obs[k])
        action = 0
        for station in range(2):
            place = PLACES[flat[row] % 4 if station else flat[row] // 4]
            if place == IDLE or jobs >= most:
                place = IDLE
                for other in range(3):
                    place = other if obs[3 * station + other] > 0 else place
            action = 4 * action + place
        return action

    return policy
