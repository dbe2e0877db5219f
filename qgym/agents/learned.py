"""What training produces: arrays that act as a compiled rule, with no need of torch.

A learned rule decides only inside the box of observations that it was trained on. Beyond that a
stable heuristic takes over, so no extrapolation can make a queue run away.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qgym.agents.afterstates import Afterstates, Scratch, afterstates_of
from qgym.agents.encoding import ENCODING_ARRAYS, checked_encoding, encode
from qgym.agents.parameters import describe_changed_parameters
from qgym.agents.protocols import GuardsFallback
from qgym.agents.search import classes
from qgym.base.compiler import Constants, Kernel, compiled, pack
from qgym.engine.baselines import find_baseline
from qgym.engine.index import RowIndex, slot_of
from qgym.engine.layout import Layout, array
from qgym.engine.optimum import misfit
from qgym.engine.policy import Policy, Rule, Turn
from qgym.engine.states import has_whole_observations
from qgym.engine.system import System
from qgym.engine.table import first_allowed

Arrays = dict[str, np.ndarray]
# What stands outside a learner's region in a system that has no baseline to offer.
FIRST_ALLOWED = "first allowed"
_REMEMBERED = 2**16
# Each array's type and number of dimensions.
_LAYOUTS = {
    "network": {**ENCODING_ARRAYS, "sizes": "i1", "weights": "f1", "masked": "i1"},
    "value": {**ENCODING_ARRAYS, "weights": "f2", "outputs": "f1"},
    "table": {"states": "i2", "values": "f1"},
    **classes.ARRAYS,
}


class Learned(Rule):
    """`kind` is "network" (scores for actions), "value" or "table" (of post-decision states),
    or one of the kinds that `search` learns.

    It acts where no entry of the observation is above `arrays["limits"]`, and `outside` elsewhere.
    """

    # The parameters on its card, if it was loaded. Otherwise it was trained on `system`.
    trained_parameters: Mapping[str, Any] | None = None

    def __init__(
        self, system: System, kind: str, arrays: Mapping[str, np.ndarray], outside: Rule
    ) -> None:
        self.kind, self.outside = kind, outside
        self.arrays = _typed(arrays, {**_LAYOUTS[kind], "limits": "f1"})
        # The kind "options" has no fallback: `outside` is the baseline that it tunes.
        if kind != "options" and isinstance(system, GuardsFallback):
            outside = system.guard_fallback(outside, bool((self.arrays["limits"] >= 0).any()))
        if kind in classes.CLASSES:
            found = classes.searched_rule(system, kind, self.arrays, outside)
            super().__init__(system, found.choose, found.constants, memory=found.memory)
            self.options, self.stable, self.infinite = found.options, found.stable, found.infinite
            self.equivalent, self.notes = found.equivalent, found.notes
            return
        low, high = system.bounds
        limits = self.arrays["limits"]
        _require(len(limits) == len(low), "limits")
        pick, learned, room = _BUILDERS[kind](system, self.arrays)
        # Whole-number observations recur, so each one's action is worked out once.
        radices = (np.minimum(limits, high) - low + 1).clip(1, 2**40).astype(np.int64)
        countable = math.prod(radices.tolist()) * len(system.actions) < 2**62
        countable &= bool(radices.max() < 2**40)
        remembers = countable and has_whole_observations(system)
        constants = pack(
            limits=limits,
            low=low,
            radices=radices,
            known=np.full(_REMEMBERED * remembers, -1, np.int64),
            room=room,
            variables=getattr(learned, "variables", 0),
            learned=learned,
            outside=outside.constants,
        )
        super().__init__(system, _guarded(pick, outside.choose), constants, memory=outside.memory)

    def adapted(self, system: System) -> "Learned | None":
        if self.kind != "pool" or type(system) is not type(self.system):
            return None
        policy = restored(system, self.kind, self.arrays, self.outside.name, self.outside.options)
        policy.name, policy.notes = self.name, self.describe_transfer(system)
        policy.trained_parameters = self.trained_parameters or self.system.spec()
        return policy

    def describe_transfer(self, system: System) -> list[str]:
        changed = describe_changed_parameters(system, self.trained_parameters or self.system.spec())
        return [f"it was trained with {changed}, and may not suit these parameters"] * bool(changed)

    def __reduce__(self) -> tuple[Any, ...]:
        heuristic = self.outside.name, self.outside.options
        state = {key: getattr(self, key) for key in ("name", "notes", "trained_parameters")}
        return restored, (self.system, self.kind, self.arrays, *heuristic), state


def heuristic_rule(system: System, name: str, options: Mapping[str, Any]) -> Rule:
    """The baseline that a learner starts from, and that acts outside its region."""
    if name == FIRST_ALLOWED:
        rule: Policy = first_allowed(system)
        rule.name = name
    else:
        rule = find_baseline(system, name).build(system, options)
    if not isinstance(rule, Rule) or rule.bound or rule.system is not system:
        raise ValueError(f"the heuristic must be a compiled baseline of this system, not '{name}'")
    return rule


def restored(
    system: System, kind: str, arrays: Arrays, heuristic: str, options: Mapping[str, Any]
) -> Learned:
    return Learned(system, kind, arrays, heuristic_rule(system, heuristic, options))


def _require(holds: Any, name: str) -> None:
    if not holds:
        raise misfit(name)


def _typed(arrays: Mapping[str, np.ndarray], layout: dict[str, str]) -> Arrays:
    typed = {}
    for name, (kind, dimensions) in layout.items():  # type: ignore[str-unpack]
        given = np.asarray(arrays.get(name, ""))
        _require(given.dtype.kind == kind and given.ndim == int(dimensions), name)
        _require(np.isfinite(given).all(), name)
        typed[name] = np.array(given, np.int64 if kind == "i" else float, order="C")
    return typed


def _network(system: System, arrays: Arrays) -> tuple[Kernel, Constants, int]:
    size, actions = len(system.observed), len(system.actions)
    code, sizes, weights = (
        checked_encoding(system, arrays, size),
        arrays["sizes"],
        arrays["weights"],
    )
    _require(len(sizes) > 1 and 0 < sizes.min() <= sizes.max() <= len(weights), "sizes")
    _require(sizes[0] == len(code.kinds) and sizes[-1] == actions, "sizes")
    _require(len(weights) == (sizes[:-1] + 1) @ sizes[1:], "weights")
    widest, masked = int(sizes.max()), bool(arrays["masked"].any())
    shape = {"observed": size, "actions": actions, "widest": widest}
    learned = pack(code=code, sizes=sizes, weights=weights, masked=masked, **shape)
    return _scoring(system.dynamics.allowed), learned, _NetworkWork.length(learned)


def _sizes(after: Afterstates) -> dict[str, int]:
    return {"size": after.size, "variables": after.variables, "tallies": after.tallies}


def _value(system: System, arrays: Arrays) -> tuple[Kernel, Constants, int]:
    after = afterstates_of(system)
    code, weights = checked_encoding(system, arrays, after.size), arrays["weights"]
    inputs, outputs = len(code.kinds), arrays["outputs"]
    _require(weights.shape == (inputs, inputs + len(outputs)), "weights")
    learned = pack(code=code, weights=weights, outputs=outputs, **_sizes(after))
    work = len(code.groups) + 2 * inputs + len(outputs)
    return (
        _greedy(system.dynamics.allowed, after.after, _network_value),
        learned,
        after.size + after.tallies + work,
    )


def _table(system: System, arrays: Arrays) -> tuple[Kernel, Constants, int]:
    after, states, values = afterstates_of(system), arrays["states"], arrays["values"]
    _require(states.shape == (len(values), after.size), "states")
    index = RowIndex(after.size)
    index.add(states)
    _require(index.count == len(values), "states")
    learned = pack(rows=index.rows, slots=index.slots, values=values, **_sizes(after))
    return (
        _greedy(system.dynamics.allowed, after.after, _table_value),
        learned,
        after.size + after.tallies,
    )


_BUILDERS: dict[str, Callable[[System, Arrays], tuple[Kernel, Constants, int]]] = {
    "network": _network,
    "value": _value,
    "table": _table,
}
KINDS = tuple(_LAYOUTS)


class _Room(NamedTuple):
    floats: np.ndarray
    variables: np.ndarray


@cache
def _guarded(pick: Kernel, outside: Kernel) -> Kernel:
    # Threads share `q`, so the working space cannot live there.
    @compiled(allocates=True)
    def with_room(obs: np.ndarray, p: Constants, q: Constants, actions: int) -> int:
        room = _Room(np.empty(q.room), np.empty(q.variables, np.int64))
        return pick(obs, p, q.learned, actions, room)

    @compiled(inline=False)
    def choose(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        inside, key, actions = True, 0, len(turn.weights)
        for i in range(len(q.limits)):
            inside &= obs[i] <= q.limits[i]
            key = key * q.radices[i] + int(obs[i] - q.low[i])
        if inside:
            slot = (key * 0x2545F4914F6CDD1D >> 40) & (len(q.known) - 1)
            # Key and action share a word, which threads read and write whole.
            action = q.known[slot] - key * actions if len(q.known) else -1
            if 0 <= action < actions:
                return action
            action = with_room(obs, p, q, actions)
            if action >= 0:
                if len(q.known):
                    q.known[slot] = key * actions + action
                return action
        return outside(obs, p, q.outside, turn)

    return choose


@compiled(inline=False)
def _layer(inputs: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the product of `inputs` and a flattened matrix, in a loop that vectorises."""
    width = len(out)
    for i in range(len(inputs)):
        x, row = inputs[i], weights[i * width : (i + 1) * width]
        if x != 0.0:
            for j in range(width):
                out[j] += x * row[j]


class _NetworkWork(Layout):
    obs: np.ndarray = array("observed")
    order: np.ndarray = array("actions")
    layer: np.ndarray = array("widest")
    next_layer: np.ndarray = array("widest")


@cache
def _scoring(allowed: Kernel) -> Kernel:
    @compiled
    def pick(obs: np.ndarray, p: Constants, q: Constants, actions: int, room: _Room) -> int:
        work = _NetworkWork(room.floats, q)
        x, order, now, other = work.obs, work.order, work.layer, work.next_layer
        for i in range(len(obs)):
            x[i] = obs[i]
        encode(x, q.code, order, now)
        at = 0
        for layer in range(1, len(q.sizes)):
            before, width = q.sizes[layer - 1], q.sizes[layer]
            for j in range(width):
                other[j] = q.weights[at + j]
            _layer(now[:before], q.weights[at + width :], other[:width])
            at += (before + 1) * width
            floor = 0.0 if layer < len(q.sizes) - 1 else -np.inf
            for j in range(width):
                now[j] = max(other[j], floor)
        best, first, best_open = -1, -1, -1
        for a in range(actions):
            if best < 0 or now[a] > now[best]:
                best = a
            if allowed(obs, int(order[a]), p):
                first = a if first < 0 else first
                best_open = a if best_open < 0 or now[a] > now[best_open] else best_open
        # A network that was trained without masks learnt that a masked action is the first open.
        chosen = best_open if q.masked or best == best_open else first
        return int(order[chosen]) if chosen >= 0 else -1

    return pick


@compiled(inline=False)
def _network_value(x: np.ndarray, q: Constants, work: np.ndarray) -> float:
    """u'Qu + relu(u'W)^2 v for the inputs u, where `q.weights` is Q beside W."""
    count, width = q.weights.shape
    inputs, sums = work[:count], work[count : count + width]
    encode(x, q.code, work[count + width :], inputs)
    for j in range(width):
        sums[j] = 0.0
    for i in range(count):
        u, row = inputs[i], q.weights[i]
        if u != 0.0:
            for j in range(width):
                sums[j] += u * row[j]
    value = 0.0
    for i in range(count):
        value += sums[i] * inputs[i]
    for j in range(len(q.outputs)):
        value += max(sums[count + j], 0.0) ** 2 * q.outputs[j]
    return value


@compiled
def _table_value(x: np.ndarray, q: Constants, work: np.ndarray) -> float:
    row = q.slots[slot_of(q.rows, q.slots, x)]
    return q.values[row] if row >= 0 else np.nan


class _GreedyWork(Layout):
    afterstate: np.ndarray = array("size")
    tally: np.ndarray = array("tallies")
    rest: np.ndarray = array(...)


@cache
def _greedy(allowed: Kernel, after: Kernel, value_of: Kernel) -> Kernel:
    @compiled
    def pick(obs: np.ndarray, p: Constants, q: Constants, actions: int, room: _Room) -> int:
        best, least, work = -1, np.inf, _GreedyWork(room.floats, q)
        scratch = Scratch(room.variables, work.tally)
        for action in range(actions):
            if allowed(obs, action, p):
                value = after(obs, action, p, work.afterstate, scratch)
                value += value_of(work.afterstate, q, work.rest)
                if not np.isfinite(value):
                    return -1
                if value < least:
                    best, least = action, value
        return best

    return pick
