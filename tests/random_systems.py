"""Small random Markov systems and policies, and their costs by a dense linear programme.

A system has a level, a mode, and the kind of decision that is due. Tables say what each event and
action does: jumps and batches, rewards, masks, and decisions that lead to further decisions. The
programme is built from those tables in plain Python, and shares no code with the solver.
"""

import warnings
from functools import cached_property
from itertools import product

import numpy as np
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

import qgym
from qgym.base.compiler import compiled, pack
from qgym.engine.policy import MIXED, Rule

# The tables differ by level up to TOP, which lies well beyond the solver's first cut.
TOP, MODES, KINDS, EVENTS, ACTIONS = 30, 2, 3, 4, 3
# Above TOP a queue without a cap falls three times as fast as it rises, so nothing is left here.
LAST_LEVEL = 75
# A half-width is 2.13 standard errors, and a t-statistic on 15 degrees of freedom passes 3.5 of
# them once in 500,000 runs.
HALF_WIDTHS = 3.5


def draw_tables(seed, slotted):
    rng = np.random.default_rng([seed, slotted])
    cap = int(rng.choice([5, 20, TOP, 10**9]))

    def effects(count):
        shape = count, TOP + 1, MODES
        jumps = rng.choice([-1, 0, 1], shape, p=rng.dirichlet([3, 1, 3]))
        far = rng.random(shape) < rng.choice([0, 0.03, 0.2])
        jumps[far] = rng.integers(-TOP, 21, far.sum())
        jumps[:, TOP] = np.minimum(jumps[:, TOP], 0)
        lumps = rng.normal(size=shape) * (rng.random(shape) < 0.5)
        lumps[rng.random(shape) < 0.01] = -rng.exponential(100)
        return jumps, rng.integers(MODES, size=shape), lumps

    rates = rng.uniform(0.2, 2, (EVENTS, TOP + 1, MODES))
    rates[2:] *= rng.random(rates[2:].shape) < 0.7
    jumps, modes, lumps = effects(EVENTS)
    kinds = rng.integers(KINDS, size=rates.shape)
    rates[:2, TOP], jumps[:2, TOP] = [[0.5], [1.5]], [[1], [-1]]
    # Without a way back to the start, a policy may leave the chain with several closed classes.
    mixing = bool(rng.random() < 0.7)
    if mixing:
        rates[3], jumps[3], modes[3] = rng.uniform(0.05, 0.3), -(10**9), 0
    if slotted:
        rates /= rates.sum(axis=0)
    action_jumps, action_modes, action_lumps = effects(KINDS * ACTIONS)
    masks = rng.random((KINDS, ACTIONS, TOP + 1, MODES)) < 0.7
    masks[:, -1] |= ~masks.any(axis=1)
    # A decision may lead only to one of a lower kind, so that decisions end.
    following = rng.integers(KINDS * ACTIONS, size=action_jumps.shape)
    following %= np.maximum(np.arange(KINDS * ACTIONS) // ACTIONS, 1)[:, None, None]
    return pack(
        cap=cap,
        declared=bool(cap <= TOP and rng.random() < 0.3),
        mixing=mixing,
        rates=rates,
        jumps=jumps,
        modes=modes,
        kinds=kinds,
        lumps=lumps,
        masks=masks,
        action_jumps=action_jumps,
        action_modes=action_modes,
        action_kinds=following,
        action_lumps=action_lumps,
        holding=float(rng.choice([0.02, 0.3, 1.0])),
        running=rng.normal(size=(TOP + 1, MODES)),
    )


class RandomSystem(qgym.MarkovSystem):
    seed: int = 0
    events = tuple(f"event_{e}" for e in range(EVENTS))
    actions = tuple(f"action_{a}" for a in range(ACTIONS))

    @cached_property
    def constants(self):
        return draw_tables(self.seed, self.slotted)

    @property
    def variables(self):
        level = qgym.Variable("level", self.constants.cap if self.constants.declared else None)
        return level, qgym.Variable("mode", MODES - 1), qgym.Variable("kind", KINDS - 1)

    def rates(s, p, out):
        for event in range(EVENTS):
            out[event] = p.rates[event, min(s[0], TOP), s[1]]

    def fire(s, event, p, tally):
        at = event, min(s[0], TOP), s[1]
        tally[0] += p.lumps[at]
        s[0], s[1], s[2] = min(max(s[0] + p.jumps[at], 0), p.cap), p.modes[at], p.kinds[at]
        return s[2] > 0

    def allowed(s, action, p):
        return p.masks[s[2], action, min(s[0], TOP), s[1]]

    def act(s, action, p, tally):
        at = s[2] * ACTIONS + action, min(s[0], TOP), s[1]
        tally[0] += p.action_lumps[at]
        s[0] = min(max(s[0] + p.action_jumps[at], 0), p.cap)
        s[1], s[2] = p.action_modes[at], p.action_kinds[at]
        return s[2] > 0

    def accrue(s, p, dt, tally):
        tally[0] += dt * (p.holding * s[0] + p.running[min(s[0], TOP), s[1]])


class RandomSlots(RandomSystem):
    slotted = True


def draw_policy(system):
    """A probability for each kind, action, level and mode; half the policies are deterministic."""
    rng, masks = np.random.default_rng([system.seed, 2]), system.constants.masks
    weights = rng.uniform(0.1, 1, masks.shape) * masks
    if rng.random() < 0.5:
        weights = 1.0 * (weights == weights.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


@compiled
def by_table(obs, p, q, turn):
    for action in range(ACTIONS):
        turn.weights[action] = q.chances[obs[2], action, min(obs[0], TOP), obs[1]]
    return MIXED


def options_at(p, node, policy):
    """Each option at a node: its cost, and its rate or probability towards each next node."""
    level, mode, kind = node
    row = min(level, TOP)

    def landing(jumps, modes, kinds, at):
        return int(np.clip(level + jumps[at], 0, min(p.cap, LAST_LEVEL))), modes[at], kinds[at]

    if kind == 0:
        each = [(e, row, mode) for e in range(EVENTS) if p.rates[e, row, mode] > 0]
        cost = p.holding * level + p.running[row, mode] + sum(p.rates[e] * p.lumps[e] for e in each)
        return [(cost, [(p.rates[e], landing(p.jumps, p.modes, p.kinds, e)) for e in each])]
    outcomes = {}
    for action in np.flatnonzero(p.masks[kind, :, row, mode]):
        at = kind * ACTIONS + action, row, mode
        to = landing(p.action_jumps, p.action_modes, p.action_kinds, at)
        outcomes[action] = p.action_lumps[at], to
    if policy is None:
        return [(cost, [(1.0, to)]) for cost, to in outcomes.values()]
    mixed = [(policy[kind, a, row, mode], *outcome) for a, outcome in outcomes.items()]
    return [(sum(x * cost for x, cost, _ in mixed), [(x, to) for x, _, to in mixed if x > 0])]


def reachable(system, policy=None):
    """The nodes, and for each option its cost, its row of Q, and its node if time passes there."""
    nodes, number, rows = [(0, 0, 0)], {(0, 0, 0): 0}, []
    for node in nodes:
        for cost, moves in options_at(system.constants, node, policy):
            for _, to in moves:
                if number.setdefault(to, len(nodes)) == len(nodes):
                    nodes.append(to)
            rows.append((node, cost, moves))
    generator, timed = np.zeros((2, len(rows), len(nodes)))
    for i, (node, _, moves) in enumerate(rows):
        timed[i, number[node]] = node[2] == 0
        for rate, to in moves:
            generator[i, number[to]] += rate
            generator[i, number[node]] -= rate
    return nodes, [cost for _, cost, _ in rows], generator, timed


def closed_classes(generator):
    """The nodes of each class that a policy's chain never leaves."""
    count, labels = connected_components(generator > 0, connection="strong")
    classes = [labels == label for label in range(count)]
    return [np.flatnonzero(c) for c in classes if not (generator[c][:, ~c] > 0).any()]


def linear_programme(system, policy=None):
    """The least long-run cost from the start, or a policy's, by Puterman's multichain programme.

    It finds the greatest gains g with Q g >= 0 and g <= c + Q h under every option, where g counts
    in the second inequality only at the nodes at which time passes.
    """
    nodes, costs, generator, timed = reachable(system, policy)
    if policy is not None and len(closed := closed_classes(generator)) == 1:
        # The programme takes a set of nodes that is left very rarely for a closed one.
        nodes, square = closed[0], np.ix_(closed[0], closed[0])
        costs, generator, timed = np.array(costs)[nodes], generator[square], timed[square]
    matrix = np.block([[-generator, 0 * generator], [timed, -generator]])
    limits = np.append(np.zeros(len(costs)), costs)
    objective = np.append(-np.ones(len(nodes)), np.zeros(len(nodes)))
    # The programme is degenerate, and each method now and then gives up on it.
    for method, presolve in product(("highs-ds", "highs-ipm"), (True, False)):
        options = {"primal_feasibility_tolerance": 1e-9, "presolve": presolve}
        found = linprog(
            objective, matrix, limits, bounds=(None, None), method=method, options=options
        )
        if found.success:
            return found.x[0]
    return None


def disagreements(seed):
    """What the solver, exact evaluation and simulation get wrong about one system, if anything.

    Returns None if the linear programme itself fails.
    """
    system = (RandomSlots if seed % 3 == 0 else RandomSystem)(seed=seed)
    chances = draw_policy(system)
    least, own = linear_programme(system), linear_programme(system, chances)
    if least is None or own is None:
        return None
    optimum, policy = (
        qgym.solve(system, max_states=5000),
        Rule(system, by_table, pack(chances=chances)),
    )
    rows = {
        "optimum": (optimum, least),
        "its policy": (qgym.evaluate(system, optimum.controller, method="exact"), least),
        "random policy": (qgym.evaluate(system, policy, method="exact"), own),
    }
    if system.constants.mixing:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qgym.ShortRunWarning)
            simulated = qgym.evaluate(system, policy, method="simulate", jobs=100_000, seed=seed)
        rows["simulation"] = simulated, own
    return [
        f"seed {seed}, {what}: {row.cost} +- {row.half_width}, not {right}"
        for what, (row, right) in rows.items()
        if not abs(row.cost - right)
        <= HALF_WIDTHS * (row.half_width or 0) + 1e-6 * (1 + abs(right))
    ]
