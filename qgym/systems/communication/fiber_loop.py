"""An optical port whose packets wait in fiber loops, and so can leave only after whole rounds.

Van Hautegem, Pinto, Bruneel and Rogiest, "Analysis of VAS, WAS and XAS Scheduling Algorithms for
Fiber-Loop Optical Buffers".
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import RunawayError
from qgym.base.settings import Need, Positive, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.layout import Layout
from qgym.engine.policy import Rule, Turn
from qgym.engine.system import UNBOUNDED, Dynamics, Prediction, System, Variable
from qgym.engine.time_scales import TimeScales
from qgym.systems.communication import fiber_ring as ring
from qgym.systems.communication.fiber_ring import (
    PACKET,
    RECIRCULATE,
    SEND,
    Afterstate,
    LoopTotals,
    Observation,
    State,
)
from qgym.workload import Distribution, Uniform

_MOST_PACKETS = 2**14
_MOST_LOOPS = 4096
_MOST_PASSES = 10**6
# A packet on its last pass leaves without a decision, which can delay the next one by a round.
# The ring keeps room for the arrivals during this many such rounds; more are too unlikely.
_LONGEST_RUN = 64

Loops = Annotated[int, Need(f"between 1 and {_MOST_LOOPS:,}", lambda n: 1 <= n <= _MOST_LOOPS)]
Passes = Annotated[int, Need(f"between 1 and {_MOST_PASSES:,}", lambda n: 1 <= n <= _MOST_PASSES)]


class FiberLoop(System):
    """A packet that arrives or comes round while the line is free is sent or recirculated."""

    cost_name: ClassVar[str] = "cost per packet"
    fallback: ClassVar[str] = "vas"
    totals_layout: ClassVar[type[Layout]] = LoopTotals

    load: Positive = 0.7
    sizes: Distribution = Uniform(low=0.0, high=1.0)
    loop_length: Positive = 1.0
    loops: Loops | None = None
    recirculations: Passes | None = 4
    loss_by: Literal["count", "size"] = "count"
    shown: Annotated[int, Need(f"between 0 and {_MOST_LOOPS}", lambda n: 0 <= n <= _MOST_LOOPS)] = 6

    def check(self) -> None:
        if (fitting := float(self.sizes.cdf(self.loop_length))) < 1 - 1e-12:
            raise ValueError(
                f"sizes must be at most loop_length ({self.loop_length:g}); "
                f"a share {1 - fitting:.3g} of them is longer"
            )
        if self._lossless:
            require_stable("load < 1 without a limit on loops or recirculations", self.load)
        if not 1e-9 <= self._rate <= 100:
            raise ValueError(
                "the arrivals per round, load * loop_length / mean size, must be between 1e-9 and "
                f"100; got {self._rate:.6g}"
            )
        if _MOST_LOOPS < self._mean_if_never_sent < math.inf:
            raise ValueError(
                f"so many recirculations could fill {self._mean_if_never_sent:.0f} loops; "
                f"set loops to {_MOST_LOOPS:,} or fewer, or leave both unlimited"
            )

    @property
    def _lossless(self) -> bool:
        return self.loops is None and self.recirculations is None

    @property
    def _mean_size(self) -> float:
        return self.sizes.moment(1) / self.loop_length

    @property
    def _rate(self) -> float:
        return self.load / self._mean_size

    @property
    def _mean_if_never_sent(self) -> float:
        """The mean packets in the loops if none were ever sent, or a little more."""
        return min(self.loops or math.inf, self._rate * (self.recirculations or math.inf))

    def get_time_scales(self, options: Mapping[str, Any]) -> TimeScales:
        return TimeScales(0.0 if self._lossless else 20 * self._mean_if_never_sent)

    @property
    def _searches(self) -> int:
        return ring.AGES | ring.TIMES | ring.EFFICIENCIES

    @cached_property
    def constants(self) -> Constants:
        arrivals = self._rate * min(self.recirculations or 1, _LONGEST_RUN)
        return pack(
            mean_gap=1 / self._rate,
            sizes=self.sizes.scaled(1 / self.loop_length).code,
            loop_length=self.loop_length,
            loops=float(self.loops or math.inf),
            most_passes=float(self.recirculations or math.inf),
            pass_cost=self.loop_length * self._lossless,
            loss_cost=float(self.loss_by == "count"),
            size_cost=(self.loss_by == "size") / self._mean_size,
            shown=self.shown,
            searches=self._searches,
            # More packets than arrive between two decisions, but for a chance below 1e-25.
            margin=arrivals + 12 * math.sqrt(arrivals) + 40,
        )

    @property
    def observed(self) -> Sequence[Variable]:
        passes, packets = self.recirculations or UNBOUNDED, self.loops or UNBOUNDED
        highs = {"size": 1, "passes": passes, "others": packets, "older": packets}
        highs |= {"own_time": ring.NO_PAIR, "rival_time": ring.NO_PAIR}
        highs |= {"own_efficiency": 1, "rival_efficiency": 1}
        for i in range(self.shown):
            highs |= {f"due_{i}": 1, f"size_{i}": 1, f"passes_{i}": passes}
        return [Variable(name, high) for name, high in highs.items()]

    @property
    def actions(self) -> Sequence[str]:
        return ["send", "recirculate"]

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(ring.step, after=ring.after)

    @property
    def afterstate_size(self) -> int:
        return Afterstate.length(self.constants)

    def congestion(self, obs: np.ndarray) -> np.ndarray:
        return np.multiply(Observation(obs).others, self._lossless)

    def initial_state(self, values: np.ndarray | None = None, smooth: bool = False) -> np.ndarray:
        p = self.constants
        packets = np.zeros((0, len(PACKET))) if values is None else self._packets(values)
        room = 2 ** math.ceil(math.log2(min(len(packets) + p.margin, p.loops + 1)))
        s = State.zeros(p, rest=room * len(PACKET))
        s.next_arrival = -1.0
        if values is not None:
            s.flat[: len(values)], s.count, s.deciding = values, len(packets), True
            s.ring[: len(packets)] = packets
        return s.flat

    def _packets(self, values: np.ndarray) -> np.ndarray:
        """The ring of a starting state. Packets that it does not list are new and of mean size."""
        seen = Observation(values, self.constants)
        others, passes = seen.others, seen.passes
        most = int(min(self.constants.loops - 1, _MOST_PACKETS - self.constants.margin - 1))
        if others % 1 or others > most:
            raise ValueError(f"state: others must be a whole number up to {most}, got {others:g}")
        if passes >= self.constants.most_passes:
            raise ValueError("state: a packet on its last pass leaves nothing to decide")
        listed = seen.coming[: int(others)]
        packets = np.vstack([[0.0, seen.size, passes], listed])
        if (packets[:, ring.ROUNDS] % 1).any() or (listed[:, ring.ROUNDS] < 1).any():
            raise ValueError("state: passes must be whole numbers, and 1 or more in a loop")
        if (np.diff(packets[:, ring.DUE]) < 0).any():
            raise ValueError("state: the packets must be listed in the order in which they are due")
        dues = np.linspace(packets[-1, ring.DUE], 1, int(others) - len(listed) + 2)[1:-1]
        rest = np.column_stack([dues, np.full_like(dues, self._mean_size), np.ones_like(dues)])
        return np.vstack([packets, rest])

    def enlarge(self, states: np.ndarray) -> np.ndarray:
        rings = State(states, self.constants).ring
        if rings.shape[1] >= _MOST_PACKETS:
            raise RunawayError(f"the loops need room for more than {_MOST_PACKETS:,} packets")
        # In a ring laid twice end to end, every packet follows the head as it did.
        return np.hstack([states, rings.reshape(len(states), -1)])

    def metrics(self, totals: np.ndarray) -> dict[str, float]:
        sums = LoopTotals(totals)
        sent, rounds = sums.sent, sums.time / self.loop_length
        delay = self.loop_length * sums.delay / sent
        return {
            "loss_fraction": sums.lost / sums.span,
            "lost_size_fraction": sums.lost_size / sums.offered,
            "mean_delay": delay,
            "mean_sojourn": delay + self.loop_length * sums.sent_size / sent,
            "mean_buffered": sums.buffered / rounds,
            "utilisation": sums.sent_size / rounds,
            "throughput": sent / sums.time,
        }

    @property
    def _log_ratio(self) -> float:
        """Under FCFS with unlimited loops a packet's passes are geometric; the log of the ratio.

        They rise by one from packet to packet if the gap is below the size, and fall by k or more
        if it exceeds the size by k rounds. The flows across a cut then balance.
        """
        overlap = 1 - self.sizes.transform(self._rate / self.loop_length)
        return math.log(max(overlap, 1e-300)) + self._rate

    def theory(self) -> list[Prediction]:
        if self.loops is not None:
            return []
        balance = [Prediction("utilisation", self.load, "flow balance", "vas")] * self._lossless
        if self.recirculations is not None:
            passes = np.arange(self.recirculations + 1)
            logs = passes * self._log_ratio
            shares = np.exp(logs - np.logaddexp.reduce(logs))
            # Only what arrives during a packet that got the longest delay is lost.
            loss = 1 - 1 / (1 + shares[-1] * self.load)
            values = {"cost": loss, "loss_fraction": loss, "lost_size_fraction": loss}
            values["mean_delay"] = self.loop_length * shares @ passes
            values["utilisation"] = self.load * (1 - loss)
        elif self._log_ratio < 0:
            values = {"cost": self.loop_length / math.expm1(-self._log_ratio)}
        else:
            values = {}
        return balance + [Prediction(*row, "geometric passes", "fcfs") for row in values.items()]

    def _comparing(self, searches: int, low: str, high: str | None, stable: bool | None) -> Rule:
        """Send if the observation's entry `low` is at most `high`, or 0 if there is no `high`."""
        stable = stable if self._lossless else True
        columns = pack(low=Observation.offset(low), high=Observation.offset(high) if high else -1)
        partial = _PartlyObserved(**{**self.values(), "shown": 0, "searches": searches})
        equivalent = Rule(partial, _compare, columns, stable=stable)
        return Rule(self, _compare, columns, stable=stable, equivalent=equivalent)

    @baseline()
    def fcfs(self) -> Rule:
        """Send packets in the order of their arrival."""
        stable = not self._lossless or self._log_ratio < 0
        return self._comparing(ring.AGES, "older", None, stable)

    @baseline()
    def vas(self) -> Rule:
        """The void-avoiding schedule: send whenever the line is free."""
        return self._comparing(0, "size", "size", True)

    # Without losses WAS lets long packets pile up, and above this load a run takes too long.
    @baseline(shown=lambda system: not system._lossless or system.load <= 0.8)
    def was(self) -> Rule:
        """Send a packet if it leads the pair that would free the line soonest."""
        return self._comparing(ring.TIMES, "own_time", "rival_time", None)

    @baseline()
    def xas(self) -> Rule:
        """Send a packet if it leads the pair that would use the line most efficiently."""
        return self._comparing(ring.EFFICIENCIES, "rival_efficiency", "own_efficiency", None)


class _PartlyObserved(FiberLoop):
    """Works out only the part of the observation that one rule reads."""

    searches: int = 0

    @property
    def _searches(self) -> int:
        return self.searches


@compiled
def _compare(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    return SEND if obs[q.low] <= (obs[q.high] if q.high >= 0 else 0.0) else RECIRCULATE
