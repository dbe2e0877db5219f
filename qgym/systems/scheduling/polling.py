"""One server that drains several fluid buffers, whose inflows a common Markov chain modulates.

Saffer, Telek and Horváth, "Fluid Polling System with Markov Modulated Load and Gated Discipline".
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled, pack
from qgym.base.settings import NonNegative, Positive, Probability, per_item, require_stable
from qgym.base.streams import ARRIVALS, SIZES, exponential, weighted
from qgym.engine.baselines import baseline
from qgym.engine.layout import Layout, array
from qgym.engine.policy import Rule, Turn
from qgym.engine.system import (
    DECIDE,
    NO_ACTION,
    WAITING,
    Dynamics,
    Prediction,
    System,
    Totals,
    Variable,
)
from qgym.engine.time_scales import TimeScales
from qgym.systems.scheduling.polling_moments import Scaled, cyclic_levels
from qgym.workload import Distribution, Exponential
from qgym.workload.sampling import draw, stack_codes


class _Observation(Layout):
    levels: np.ndarray = array("drains")
    station: int
    phase: int


class _State(_Observation):
    stage: int
    stage_left: float
    # The time until the phase changes. It is negative until it has been drawn.
    phase_left: float


class _Afterstate(_Observation):
    # 1 for the station to which the server is heading.
    heading: np.ndarray = array("drains")


class _Totals(Totals):
    # For each station: the integral of its level, the time spent on it, and its visits.
    area: np.ndarray = array("drains")
    busy: np.ndarray = array("drains")
    visits: np.ndarray = array("drains")
    # The sums of the levels that those visits found, and of their squares.
    polled: np.ndarray = array("drains")
    polled_square: np.ndarray = array("drains")


_DECIDING, _SWITCHING, _SERVING = range(3)
_EVENTS_PER_STEP = 10_000
_MOST, _MOST_ENTRIES = 1000, 10_000_000


class FluidPolling(System):
    """A visit drains the fluid that it found. The server then chooses where to go next."""

    fallback: ClassVar[str] = "cyclic"
    totals_layout: ClassVar[type[Layout]] = _Totals

    inflow_rates: tuple[tuple[NonNegative, ...], ...] = ((0.5, 0.1), (0.1, 0.4), (0.05, 0.05))
    generator: tuple[tuple[float, ...], ...] = ((-0.05, 0.05), (0.05, -0.05))
    service_rates: tuple[Positive, ...] = (1.0,)
    switchovers: tuple[Distribution, ...] = (Exponential(mean=0.5),)
    holding_costs: tuple[Positive, ...] = (1.0,)

    def check(self) -> None:
        phases = len(self.generator)
        if not 2 <= self._stations <= _MOST:
            raise ValueError(f"inflow_rates needs a row for each of 2 to {_MOST} stations")
        if phases > _MOST or any(len(row) != phases for row in self.generator):
            raise ValueError(f"generator must be a square matrix of at most {_MOST} phases")
        if self._stations * max(len(time.code) for time in self.switchovers) > _MOST_ENTRIES:
            raise ValueError(f"stations * samples of switchovers exceeds {_MOST_ENTRIES:,}")
        generator, jumps = np.array(self.generator), self.constants.jumps
        if (jumps < 0).any() or not np.allclose(-generator.diagonal(), jumps.sum(axis=1), 1e-9, 0):
            raise ValueError("generator needs rows that sum to 0, and no negative rate of change")
        reached = (jumps > 0) + np.eye(phases)
        for _ in range(phases.bit_length()):
            reached = np.sign(reached @ reached)
        if not reached.all():
            raise ValueError("generator must be irreducible: every phase leads to every other")
        if not self.constants.inflows.any(axis=1).all():
            raise ValueError("inflow_rates needs a positive rate for every station")
        require_stable("load = sum of mean inflow / service rate < 1", self._loads.sum())

    @property
    def _stations(self) -> int:
        return len(self.inflow_rates)

    def _each(self, name: str) -> tuple:
        return per_item(name, getattr(self, name), self._stations)

    @cached_property
    def constants(self) -> Constants:
        phases = len(self.generator)
        jumps = np.where(np.eye(phases), 0.0, self.generator)
        return pack(
            inflows=[per_item("a row of inflow_rates", row, phases) for row in self.inflow_rates],
            jumps=jumps,
            leaving=jumps.sum(axis=1),
            drains=self._each("service_rates"),
            switchovers=stack_codes([time.code for time in self._each("switchovers")]),
            holding_costs=self._each("holding_costs"),
        )

    @cached_property
    def _shares(self) -> np.ndarray:
        balance = np.array(self.generator) / (self.constants.leaving.max() or 1.0)
        balance[:, 0] = 1
        return np.linalg.solve(balance.T, np.eye(len(balance))[0])

    @property
    def _mean_inflows(self) -> np.ndarray:
        return self.constants.inflows @ self._shares

    @property
    def _loads(self) -> np.ndarray:
        return self._mean_inflows / self.constants.drains

    @property
    def _mean_switchovers(self) -> np.ndarray:
        return np.array([time.moment(1) for time in self._each("switchovers")])

    @property
    def _cycle(self) -> float:
        return float(self._mean_switchovers.sum() / (1 - self._loads.sum()))

    @property
    def job_rate(self) -> float:
        """Fluid has no jobs, so run lengths count the visits of cyclic service."""
        return self._stations / self._cycle

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        generator = np.array(self.generator)
        decays = np.sort(-np.linalg.eigvals(generator).real)[1:]
        slowest_exit = (-generator.diagonal()).min() or math.inf
        return TimeScales(
            10 * self.job_rate / decays.min(initial=math.inf), self.job_rate / slowest_exit
        )

    @property
    def observed(self) -> Sequence[Variable]:
        levels = [Variable(f"level_{i}") for i in range(self._stations)]
        last_phase = max(len(self.generator) - 1, 1)
        return [*levels, Variable("station", self._stations - 1), Variable("phase", last_phase)]

    @property
    def actions(self) -> Sequence[str]:
        return [f"station_{i}" for i in range(self._stations)]

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(_step, after=_after)

    @property
    def afterstate_size(self) -> int:
        return _Afterstate.length(self.constants)

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        s = _State.zeros(self.constants)
        s.phase_left = -1.0
        if values is not None:
            s.flat[: len(values)] = values
            # These fields round down as they are read, so a fraction makes them differ.
            whole = np.array_equal([*s.levels, s.station, s.phase], values)
            if not whole or s.phase >= len(self.generator):
                raise ValueError("state: station and phase must be the numbers of existing ones")
        return s.flat

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        sums = _Totals(totals, self.constants)
        area, busy, visits, time = sums.area, sums.busy, sums.visits, sums.time
        drained = busy @ self.constants.drains
        each = {
            "mean_level": area / time,
            "utilisation": busy / time,
            "mean_cycle": time / visits,
            "polled_level": sums.polled / visits,
            "polled_square": sums.polled_square / visits,
        }
        return {
            "mean_sojourn": area.sum() / drained,
            "mean_level": area.sum() / time,
            "throughput": drained / time,
            **{f"{name}_{i}": x for name, values in each.items() for i, x in enumerate(values)},
        }

    def theory(self) -> list[Prediction]:
        p, cycle, inflows = self.constants, self._cycle, self._mean_inflows
        gathered = inflows * cycle
        each = [
            ("mean_cycle", np.full(self._stations, cycle), "(26)"),
            ("utilisation", self._loads, "(28)"),
            ("polled_level", gathered, "(25)"),
        ]
        scaled = Scaled(
            np.array(self.generator) * cycle,
            self._shares,
            p.inflows / inflows[:, None],
            p.drains / inflows,
            [time.scaled(1 / cycle) for time in self._each("switchovers")],
        )
        rows = []
        if (found := cyclic_levels(scaled)) is not None:
            levels = found[0] * gathered
            rows.append(("cost", p.holding_costs @ levels, "(21), (47)"))
            each.append(("mean_level", levels, "(21), (47)"))
            each.append(("polled_square", found[1] * gathered**2, "(21)"))
        rows += [
            (f"{n}_{i}", x, source) for n, values, source in each for i, x in enumerate(values)
        ]
        return [Prediction(*row, "cyclic") for row in rows]

    def _rule(self, choose: Kernel, constants: Constants = None) -> Rule:
        infinite = any(math.isinf(time.moment(2)) for time in self.switchovers)
        return Rule(self, choose, constants, stable=True, infinite=infinite)

    @baseline()
    def cyclic(self) -> Rule:
        """The paper's rule: visit the stations in turn."""
        return self._rule(_in_turn)

    @baseline()
    def most_work(self) -> Rule:
        """Visit the station whose fluid takes longest to drain."""
        return self._rule(_highest, pack(weights=1 / self.constants.drains))

    @baseline(power=[step / 8 for step in range(9)])
    def index(self, power: Probability = 0.5) -> Rule:
        """Visit the highest level * sqrt(holding cost / mean switchover) / mean inflow^power."""
        urgency = np.sqrt(self.constants.holding_costs / self._mean_switchovers)
        return self._rule(_highest, pack(weights=urgency / self._mean_inflows**power))


@compiled
def _step(state: np.ndarray, action: int, p: Constants, rng: np.ndarray, sums: np.ndarray) -> int:
    s, totals = _State(state, p), _Totals(sums, p)
    if action != NO_ACTION:
        s.stage_left = draw(p.switchovers[s.station], rng, SIZES)
        s.station, s.stage = action, _SWITCHING
    station, phase = s.station, s.phase
    for _ in range(_EVENTS_PER_STEP):
        if s.stage == _DECIDING:
            break
        if s.phase_left < 0.0:
            s.phase_left = exponential(rng, ARRIVALS) / p.leaving[phase]
        serving, dt = s.stage == _SERVING, min(s.stage_left, s.phase_left)
        for i in range(len(p.drains)):
            slope = p.inflows[i, phase] - (p.drains[i] if serving and i == station else 0.0)
            area = dt * (s.levels[i] + 0.5 * slope * dt)
            s.levels[i] = max(s.levels[i] + slope * dt, 0.0)
            totals.area[i] += area
            totals.cost += p.holding_costs[i] * area
        totals.busy[station] += dt * serving
        totals.span += dt
        totals.time += dt
        s.stage_left -= dt
        s.phase_left -= dt
        if s.stage_left > 0.0:
            phase = weighted(rng, ARRIVALS, p.jumps[phase])
            s.phase, s.phase_left = phase, -1.0
        elif serving:
            s.stage = _DECIDING
        else:
            s.stage, s.stage_left = _SERVING, s.levels[station] / p.drains[station]
            totals.visits[station] += 1.0
            totals.polled[station] += s.levels[station]
            totals.polled_square[station] += s.levels[station] ** 2
    return DECIDE if s.stage == _DECIDING else WAITING


@compiled
def _after(obs: np.ndarray, action: int, p: Constants, out: np.ndarray) -> float:
    for i in range(len(obs)):
        out[i] = obs[i]
    for i in range(len(p.drains)):
        _Afterstate(out, p).heading[i] = i == action
    return 0.0


@compiled
def _in_turn(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    return (_Observation(obs, p).station + 1) % len(p.drains)


@compiled
def _highest(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    levels, best = _Observation(obs, p).levels, 0
    for i in range(len(q.weights)):
        best = i if q.weights[i] * levels[i] > q.weights[best] * levels[best] else best
    return best
