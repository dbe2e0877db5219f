"""The optimum: against Storm and mdpsolver, as the states grow, and on two cores."""

import subprocess
import time
from collections.abc import Iterator
from itertools import count, product
from typing import Any

import numpy as np
import storm
from timing import Row, agree, fastest, in_fresh_process

import qgym
from qgym.solvers.blocks import using_threads
from qgym.solvers.chain import Chain
from qgym.solvers.iteration import solve_mdp
from qgym.solvers.mdp import MDP
from qgym.solvers.protocols import revealed
from qgym.solvers.reachability import explore, first_cut

TOLERANCE = 1e-6
THREE = {"service_rates": [2, 1, 1], "load": 0.9}
ROUTING = {"name": "routing", **THREE}
STORM_PROBLEMS = {
    "`routing` (2,1,1), load 0.9": (ROUTING, storm.routing),
    "`criss_cross`, load 0.9": ({"name": "criss_cross", "arrival_rate": 0.9}, storm.criss_cross),
}
# qgym remembers its answers, so each solve asks for a limit of its own.
_LIMITS = count(50_000_000)
PROBLEMS = {
    "`routing` (2,1,1), load 0.9, 40 levels": ("routing", THREE, 39),
    "`activation`, SCV 2": ("activation", {"service_scv": 2}, None),
}


def build(name: str, parameters: dict[str, Any], cut: int | None) -> MDP:
    system = revealed(qgym.make_system(name, **parameters))
    return (
        explore(system, (cut,) * len(system.variables) if cut else first_cut(system), 10**7)
        .within_cut()
        .mdp
    )


def uniformised(mdp: MDP) -> tuple[dict[str, Any], list[Any], float]:
    """The form with the fewest states that mdpsolver takes: an action answers every event."""
    first, to, rates = (a.tolist() for a in (mdp.rates.indptr, mdp.rates.indices, mdp.rates.data))
    total, resting = 1.001 * float(mdp.rates.sum(axis=1).max()), mdp.resting
    starts, targets, lumps = (a.tolist() for a in (mdp.first_choice, mdp.targets, mdp.lump_costs))
    rewards, chances, columns, meanings = [], [], [], []
    for state in range(resting):
        edges = range(first[state], first[state + 1])
        decisions = sorted({to[k] - resting for k in edges if to[k] >= resting})
        options = product(*(range(starts[d], starts[d + 1]) for d in decisions))
        meanings.append([dict(zip(decisions, option, strict=True)) for option in options])
        for rows in (rewards, chances, columns):
            rows.append([])
        for chosen in meanings[-1]:
            cost, row = mdp.cost_rates[state], {state: 1.0}
            for k in edges:
                choice = chosen.get(to[k] - resting)
                end = to[k] if choice is None else targets[choice]
                cost += 0.0 if choice is None else rates[k] * lumps[choice]
                row[end] = row.get(end, 0.0) + rates[k] / total
                row[state] -= rates[k] / total
            rewards[-1].append(-float(cost))
            chances[-1].append(list(row.values()))
            columns[-1].append(list(row))
    return {"rewards": rewards, "tranMatProbs": chances, "tranMatColumns": columns}, meanings, total


def peer(problem: list[Any], algorithm: str, tolerance: float) -> list[float]:
    """mdpsolver's time on one core, and the exact cost of its policy."""
    import mdpsolver

    mdp = build(*problem)
    tables, meanings, _ = uniformised(mdp)
    model = mdpsolver.model()
    model.mdp(**tables)
    began = time.perf_counter()
    model.solve(algorithm, tolerance, criterion="average", parallel=False, makeFinalCheck=False)
    seconds = time.perf_counter() - began
    choices = mdp.first_choice[:-1].copy()
    for meaning, action in zip(meanings, model.getPolicy(), strict=True):
        for decision, choice in meaning[action].items():
            choices[decision] = choice
    rates, costs = mdp.follow(choices)
    return [seconds, float(Chain(rates).values(costs, 1e-9)[0][0])]


def against_mdpsolver(scale: float) -> Iterator[Row]:
    for work, (name, parameters, cut) in PROBLEMS.items():
        problem = [name, parameters, cut and int(cut * scale ** (1 / 3))]
        mdp = build(*problem)
        ((ours, solution),) = fastest(
            lambda mdp=mdp: solve_mdp(mdp, tolerance=TOLERANCE), repeats=4
        )
        best, winner = np.inf, ""
        for algorithm in ("mpi", "pi", "vi"):
            try:
                # Both stop when the bounds on the cost are this far apart.
                arguments = problem, algorithm, TOLERANCE * solution.cost
                (seconds, cost), _ = in_fresh_process(peer, *arguments, timeout=min(best + 8, 300))
            except subprocess.TimeoutExpired:
                continue
            agree(work, solution.cost, cost, 2 * TOLERANCE * cost)
            best, winner = min((best, winner), (seconds, algorithm))
        work = f"optimum of {work} ({mdp.resting:,} states)"
        theirs, ratio = f"mdpsolver ({winner}): {best:.2f} s", best / ours
        yield Row(work, f"{ours:.2f} s", theirs, f"{ratio:.0f}x", "20x", ratio >= 20)


def solve(env: dict[str, Any], cut: int, threads: int = 2) -> qgym.Result:
    with using_threads(threads):
        return qgym.solve(env, cut=cut, max_states=next(_LIMITS), tolerance=TOLERANCE)


def cut_for(states: float) -> int:
    """The least cut at which three queues have this many states."""
    return int(np.ceil(states ** (1 / 3) - 1e-9)) - 1


def against_storm(scale: float) -> Iterator[Row]:
    cut = cut_for(64_000 * scale)
    for work, (env, model) in STORM_PROBLEMS.items():
        (ours, result), (alone, _) = fastest(
            lambda env=env: solve(env, cut), lambda env=env: solve(env, cut, 1), repeats=4
        )
        program = model(qgym.make_system(**env), cut)
        (theirs, cost, states), _ = in_fresh_process(storm.least_cost, program)
        agree(work, result.cost, cost, 2 * TOLERANCE * cost)
        yield Row(
            f"build and solve {work}, {cut + 1} levels ({result.details['states']:,} states)",
            f"{ours:.2f} s on two cores, {alone:.2f} s on one",
            f"Storm ({states:,} states): {theirs:.1f} s",
            f"{theirs / ours:.0f}x",
            "30x",
            theirs / ours >= 30,
        )


def build_and_solve(cut: int, threads: int) -> list[float]:
    """The time, the states and the cost. A small model is timed several times."""
    solve(ROUTING, min(cut, 39))
    repeats = 5 if cut < 30 else 1
    ((seconds, result),) = fastest(lambda: solve(ROUTING, cut, threads), repeats=repeats)
    return [seconds, result.details["states"], result.cost]


def at_size(states: float, threads: int = 2) -> tuple[float, int, float, float]:
    """The time, the states, the cost and the peak memory in GB, from a process of its own."""
    # The compiler's own memory stays out of the peak.
    solve(ROUTING, 39)
    (seconds, found, cost), memory = in_fresh_process(
        build_and_solve, cut_for(states), threads, timeout=1800
    )
    return seconds, found, cost, memory


def size_row(measured: tuple[float, int, float, float], target: str = "", met: bool = True) -> Row:
    seconds, states, cost, memory = measured
    work = f"build and solve `routing` (2,1,1) on {states:,} states, two cores (cost {cost:.5f})"
    each = f"{seconds / states * 1e6:.1f} µs and {memory / states * 1e9:,.0f} bytes a state"
    return Row(work, f"{seconds:.2f} s, {memory:.2f} GB", "", each, target, met)


def as_states_grow(scale: float) -> Iterator[Row]:
    cell = {"name": "activation", "holding_cost": 1, "retrial_rate": 4}
    qgym.solve(cell)
    seconds = qgym.solve({**cell, "service_scv": 8}).seconds
    work = "build and solve an `activation` cell with SCV 8"
    yield Row(work, f"{seconds:.2f} s", "", "", "under 3 s", seconds < 3)
    *smaller, last = (at_size(states) for states in (1e4, 1e5, 1e6 * scale, 5e6 * scale))
    yield from map(size_row, smaller)
    yield size_row(last, "300 bytes", last[3] * 1e9 <= 300 * last[1])
    first, final = (seconds / states * 1e6 for seconds, states, *_ in (smaller[0], last))
    work = f"time a state, from {smaller[0][1]:,} to {last[1]:,} states"
    growth = f"grows {final / first:.2f}x"
    yield Row(work, f"{first:.1f} to {final:.1f} µs", "", growth, "at most 2x", final <= 2 * first)


def on_two_cores(scale: float) -> Iterator[Row]:
    # A virtual machine may take seconds to hand over fresh memory, so each side has three turns.
    turns = [[at_size(2e6 * scale, cores) for cores in (1, 2)] for _ in range(3)]
    (one, states, cost, _), (two, _, same, _) = map(min, zip(*turns, strict=True))
    work = f"build and solve `routing` (2,1,1) on {states:,} states, two cores"
    agree(work, same, cost, 0.0)
    ratio = one / two
    yield Row(work, f"{two:.1f} s", f"one core: {one:.1f} s", f"{ratio:.2f}x", "1.6x", ratio >= 1.6)


def largest(scale: float) -> Iterator[Row]:
    measured = seconds, states, cost, memory = at_size(3e7 * scale)
    if states >= 1e6:
        # The cost has long stopped moving at this cut.
        agree("the largest model", cost, solve(ROUTING, 79).cost, 2 * TOLERANCE * cost)
    yield size_row(measured, "16 GB, 20 minutes", memory <= 16 and seconds <= 1200)
