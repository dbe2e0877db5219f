"""A secondary radio that shares a slotted channel, and senses it unreliably.

Zhao and Yue, "Cognitive Radio Networks with Non-Ideal Spectrum Sensing and Multiple Classes of
Secondary Users".
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, ClassVar, Self

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.settings import Count, Need, NonNegative, Positive, Probability, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.layout import Layout, array
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import Rule, Turn
from qgym.engine.system import UNBOUNDED, Prediction, Variable
from qgym.engine.tally import Tally, measures_of

Chance = Annotated[float, Need("above 0 and at most 1", lambda x: 0 < x <= 1)]


class _State(Layout):
    packets: int
    reading: int
    radio: int
    owner: int


class _Chances(Layout):
    # By whether a packet arrives, the owner, the reading, and whether a transmission would end.
    outcomes: np.ndarray = array(2, 3, 2, 2)


class _Tally(Tally):
    mean_jobs: float
    collision_rate: float
    interruption_rate: float
    throughput: float
    utilisation: float
    others_utilisation: float


class _Belief(Layout):
    """The chances that the primary and the urgent user had the last slot."""

    primary: float
    urgent: float


# For each event, its four indices in `outcomes`.
_OUTCOMES = np.array(list(np.ndindex(_Chances.zeros().outcomes.shape)))
_DEFER, _TRANSMIT = range(2)
# What `radio` holds. In the last slot it was silent, or sent a packet that is gone, or sent one
# that is unfinished. Between a decision and the slot's end it may be sending.
_SILENT, _GONE, _UNFINISHED, _SENDING = range(4)
_OWNERS = ["nobody", "primary", "urgent"]
# The paper's channel states after the three owners.
_CLEAR, _COLLIDING = 3, 4


class SpectrumSensing(MarkovSystem):
    """The radio (SU2) buffers its packets. The primary user and the urgent one (SU1) do not."""

    fallback: ClassVar[str] = "threshold"
    slotted: ClassVar[bool] = True

    arrival_rate: Chance = 0.1
    service_rate: Chance = 0.5
    primary_arrival_rate: Probability = 0.1
    primary_service_rate: Chance = 0.5
    urgent_arrival_rate: Probability = 0.1
    urgent_service_rate: Chance = 0.5
    false_alarm: Probability = 0.1
    missed_detection: Probability = 0.1
    holding_cost: Positive = 1.0
    collision_cost: NonNegative = 100.0
    show_owner: bool = False

    def check(self) -> None:
        condition = "arrival_rate < the packets that leave per slot if the radio never defers"
        require_stable(condition, self.arrival_rate, self._most_departures)

    @property
    def _most_departures(self) -> float:
        return 1 - self.constants.owners[0, 0] * (1 - self.service_rate)

    @cached_property
    def constants(self) -> Constants:
        first, second = self.primary_arrival_rate, self.urgent_arrival_rate
        fresh = np.array([(1 - first) * (1 - second), first, (1 - first) * second])
        # A primary packet takes the channel from an urgent one.
        staying = np.array([fresh, [0, 1, 0], [0, first, 1 - first]])
        ending = np.array([[1], [self.primary_service_rate], [self.urgent_service_rate]])
        busy = np.array([self.false_alarm, *[1 - self.missed_detection] * 2])
        return pack(
            **self.values(),
            owners=ending * fresh + (1 - ending) * staying,
            readings=np.column_stack([1 - busy, busy]),
        )

    @property
    def variables(self) -> Sequence[Variable]:
        return [
            Variable("packets"),
            Variable("reading", 1),
            Variable("radio", _SENDING),
            Variable("owner", len(_OWNERS) - 1, hidden=not self.show_owner),
        ]

    @property
    def events(self) -> Sequence[str]:
        # Arrivals vary slowest, so that two policies meet the same ones.
        return [
            f"{arrival}_{owner}_{reading}_{end}"
            for arrival in ("quiet", "arrival")
            for owner in _OWNERS
            for reading in ("idle", "busy")
            for end in ("unfinished", "finished")
        ]

    @property
    def actions(self) -> Sequence[str]:
        return ["defer", "transmit"]

    @property
    def measures(self) -> Sequence[str]:
        return measures_of(_Tally)

    @property
    def fixed_decision_rate(self) -> bool:
        # Every slot is a step, even with nothing to send: its reading tells of the next slot.
        return True

    def revealed(self) -> Self:
        return self.replace(show_owner=True)

    @staticmethod
    @compiled
    def rates(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        s = _State(state)
        # After a transmission nobody else holds the channel: a collision ends both packets.
        last = 0 if s.radio == _SENDING else s.owner
        outcomes = _Chances(out).outcomes
        for owner in range(3):
            for reading in range(2):
                chance = p.owners[last, owner] * p.readings[owner, reading]
                for arrival in range(2):
                    both = chance * (p.arrival_rate if arrival else 1 - p.arrival_rate)
                    outcomes[arrival, owner, reading, 0] = both * (1 - p.service_rate)
                    outcomes[arrival, owner, reading, 1] = both * p.service_rate

    @staticmethod
    @compiled
    def fire(state: np.ndarray, event: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state), _Tally(sums)
        arrival, owner, reading, finished = _OUTCOMES[event]
        if s.radio == _SENDING:
            gone = s.owner > 0 or finished == 1
            tally.throughput += gone and s.owner == 0
            s.packets -= gone
            s.radio = _GONE if gone else _UNFINISHED
        s.packets += arrival
        s.owner, s.reading = owner, reading
        return True

    @staticmethod
    @compiled
    def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
        s = _State(state)
        return action == _DEFER or s.packets > 0

    @staticmethod
    @compiled
    def act(state: np.ndarray, action: int, p: Constants, sums: np.ndarray) -> bool:
        s, tally = _State(state), _Tally(sums)
        tally.interruption_rate += action == _DEFER and s.radio == _UNFINISHED
        # The reading stays: it is what the post-decision state knows of the owner.
        s.radio = _SENDING if action == _TRANSMIT else _SILENT
        return False

    @staticmethod
    @compiled
    def accrue(state: np.ndarray, p: Constants, dt: float, sums: np.ndarray) -> None:
        s, tally = _State(state), _Tally(sums)
        sending, taken = s.radio == _SENDING, s.owner > 0
        tally.cost += dt * (p.holding_cost * s.packets + p.collision_cost * (sending and taken))
        tally.mean_jobs += dt * s.packets
        tally.collision_rate += dt * (sending and taken)
        tally.utilisation += dt * (sending and not taken)
        tally.others_utilisation += dt * (taken and not sending)

    def summarise(self, means: dict[str, float]) -> dict[str, float]:
        return {"mean_sojourn": means["mean_jobs"] / self.arrival_rate, **means}

    @cached_property
    def _channel(self) -> tuple[np.ndarray, np.ndarray]:
        """The paper's W, for a radio that trusts its reading; the chance that a packet leaves."""
        owners, (idle, busy) = self.constants.owners[[0, 1, 2, 0, 0]], self.constants.readings.T
        sent = owners * idle
        moves = np.column_stack([owners * busy, sent[:, 0], sent[:, 1:].sum(axis=1)])
        return moves, np.array([0, 0, 0, self.service_rate, 1])

    @property
    def _trusting_is_stable(self) -> bool:
        moves, leaving = self._channel
        balance = np.vstack([moves.T - np.eye(5), np.ones(5)])
        return bool(self.arrival_rate < np.linalg.lstsq(balance, np.eye(6)[5])[0] @ leaving)

    def theory(self) -> list[Prediction]:
        from qgym.solvers.qbd import solve_qbd

        if not self._trusting_is_stable:
            return []
        (moves, leaving), rate = self._channel, self.arrival_rate
        owners, leaves = self.constants.owners, leaving[:, None]

        def blocks(level: int) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
            if level == 0:
                return None, (1 - rate) * owners, rate * moves[:3]
            below = moves if level > 1 else owners[[0, 1, 2, 0, 0]]
            level_kept = rate * leaves + (1 - rate) * (1 - leaves)
            return (1 - rate) * leaves * below, level_kept * moves, rate * (1 - leaves) * moves

        found = solve_qbd(blocks, 2)
        tail = np.linalg.inv(np.eye(5) - found.rate_matrix)
        channel = found.level(1) + found.level(2) @ tail
        packets = channel.sum() + (found.level(2) @ tail @ tail).sum()
        collisions, unfinished = channel[_COLLIDING], channel[_CLEAR] * (1 - self.service_rate)
        rows = [
            ("cost", self.holding_cost * packets + self.collision_cost * collisions, "(8), (10)"),
            ("collision_rate", collisions, "(8)"),
            ("interruption_rate", unfinished * moves[_CLEAR, :3].sum(), "(9)"),
            ("mean_sojourn", packets / rate, "(10)"),
        ]
        return [Prediction(*row, "sensing") for row in rows]

    @baseline()
    def sensing(self) -> Rule:
        """The paper's rule: transmit when the channel reads idle."""
        return Rule(self, _above, pack(packets=int(UNBOUNDED)), stable=self._trusting_is_stable)

    @baseline()
    def always(self) -> Rule:
        """Transmit whatever the reading."""
        return self.threshold(1)

    @baseline(packets=[1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
    def threshold(self, packets: Count = 16) -> Rule:
        """Transmit on an idle reading, and on a busy one too with `packets` or more waiting."""
        return Rule(self, _above, pack(packets=packets), stable=True)

    @baseline(caution=[0.0, *(2.0**k for k in range(-2, 10))])
    def belief(self, caution: NonNegative = 16.0) -> Rule:
        """Transmit if the packets reach `caution` times the odds, by Bayes, of a taken channel."""
        # If the channel can be taken for certain, no queue outweighs the odds.
        stable = True if 0 < self.false_alarm < 1 and self.constants.owners[:, 0].all() else None
        return Rule(self, _by_belief, pack(caution=caution), memory=_Belief.length(), stable=stable)


@compiled
def _above(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = _State(obs)
    return _TRANSMIT if s.packets >= (q.packets if s.reading else 1) else _DEFER


@compiled
def _joint_chance(
    prior: tuple[float, float, float], owner: int, reading: int, p: Constants
) -> float:
    """The chance of this owner and this reading, given the chances of the last slot's owners."""
    nobody, primary, urgent = prior
    chance = nobody * p.owners[0, owner] + primary * p.owners[1, owner]
    return (chance + urgent * p.owners[2, owner]) * p.readings[owner, reading]


@compiled
def _by_belief(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    s = _State(obs)
    belief, silent = _Belief(turn.memory), s.radio == _SILENT
    primary, urgent = belief.primary * silent, belief.urgent * silent
    prior = max(1.0 - primary - urgent, 0.0), primary, urgent
    nobody = _joint_chance(prior, 0, s.reading, p)
    primary, urgent = _joint_chance(prior, 1, s.reading, p), _joint_chance(prior, 2, s.reading, p)
    total = nobody + primary + urgent
    belief.primary = primary / total if total > 0.0 else 0.0
    belief.urgent = urgent / total if total > 0.0 else 0.0
    risk = belief.primary + belief.urgent
    worth = s.packets > 0 and s.packets * max(1.0 - risk, 0.0) >= q.caution * risk
    return _TRANSMIT if worth else _DEFER
