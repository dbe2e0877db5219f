"""The fluid policy: the priorities with which the fluid model is best drained from here.

The fluid model replaces jobs by flows at their mean rates. Let V(x) be its least total holding
cost from the levels x. An optimal control gives each server the activity along which V falls
fastest, so the gradient of V gives an index to every activity.

A linear programme over a grid of times gives V's gradient at one x, as its dual prices. That is
too slow for every decision, so it is solved beforehand from many x. V is convex and grows with
the square of x. So its square root is the highest of its tangent planes, all of which pass
through zero. The policy follows the plan whose plane is highest at the present jobs.
"""

import numpy as np
from scipy import optimize, sparse

from qgym.systems.scheduling.networks.model import Matrices

# The ends of the programme's intervals, in units of a time within which the fluid can be drained.
_TIMES = 1.6 * np.linspace(0, 1, 41) ** 2


def fluid_plans(m: Matrices, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For `count` starting levels: the tangent plane, and each activity's index."""
    server, job_class = m.activities
    capacity = m.service_rates[server, job_class] * m.pools[server]
    # Rounded ratios make the programme the same in any unit of time and of cost.
    arrivals, rates = (np.round(x / capacity.max(), 12) for x in (m.arrival_rates, capacity))
    holding = np.round(m.holding_costs / m.holding_costs.max(), 12)
    drains = (np.eye(m.classes) - m.routing)[job_class].T * rates
    members = (server == np.arange(m.servers)[:, None]).astype(float)

    # The variables are the levels at the end of each interval, then the activities' shares in it.
    lengths = np.diff(_TIMES)
    steps, levels = len(lengths), len(lengths) * m.classes
    change = sparse.eye_array(levels) - sparse.eye_array(levels, k=-m.classes)
    balance = sparse.hstack([change, sparse.kron(sparse.diags_array(lengths), drains)])
    shares = sparse.kron(sparse.eye_array(steps), members)
    limits = sparse.hstack([sparse.csr_array((steps * m.servers, levels)), shares])
    trapezoid = (lengths + np.append(lengths[1:], 0.0)) / 2
    costs = np.append(np.outer(trapezoid, holding), np.zeros(steps * len(rates)))

    # The time that each server needs for a unit of each class, if the fastest does each service.
    best = np.zeros((m.servers, m.classes))
    best[server, job_class] = rates
    work = np.eye(m.servers)[:, best.argmax(axis=0)] / best.max(axis=0)
    work = work @ np.linalg.inv(np.eye(m.classes) - m.routing.T)

    planes, indices = np.zeros((count, m.classes)), np.zeros((count, len(rates)))
    starts = np.random.default_rng(0).dirichlet(np.full(m.classes, 0.5), count) + 1e-3 / m.classes
    for plan, start in enumerate(starts):
        start = np.round(start * (1 - m.load) / (work @ start).max(), 12)
        inflow = np.outer(lengths, arrivals)
        inflow[0] += start
        ones = np.ones(steps * m.servers)
        found = optimize.linprog(costs, limits, ones, balance, inflow.ravel())
        if not found.success:
            raise ValueError(f"the fluid model could not be solved: {found.message}")
        prices = found.eqlin.marginals[: m.classes] + holding * lengths[0] / 2
        planes[plan] = prices / np.sqrt(prices @ start)
        index = prices @ drains / m.pools[server]
        # Activities that share a server tie, and then the larger share goes first.
        first_shares = found.x[levels : levels + len(rates)]
        indices[plan] = np.round(index / np.abs(index).max(), 6) + 1e-7 * first_shares
    return planes, indices
