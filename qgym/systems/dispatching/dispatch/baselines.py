"""The heuristics of the literature."""

import math
from functools import cached_property
from typing import Any, Literal

import numpy as np

from qgym.base.compiler import Constants, Kernel, pack
from qgym.base.settings import Count, Positive, require_stable
from qgym.engine.baselines import baseline
from qgym.engine.histogram import EDGES
from qgym.engine.information import JOB_SIZES, NOTHING, QUEUE_LENGTHS
from qgym.engine.policy import TIES, Rule
from qgym.systems.dispatching.dispatch import balancer_rules, rules, stability
from qgym.systems.dispatching.dispatch.model import DispatchModel
from qgym.systems.dispatching.dispatch.plans import Base, Plan, Rows, Weights, make_plan
from qgym.systems.dispatching.dispatch.static import Bands, bands_of, cell_means
from qgym.systems.dispatching.round_robin import RoundRobinMemory
from qgym.theory import mg1
from qgym.workload import Exponential

Ties = Literal["first", "last", "random"]
# From this many servers on, searching a tree is quicker than a pass over all of them.
MANY = 24
_MOST_TABLES = 1000
# The tables of FPI are good to about five digits.
_TABLE_TOLERANCE = 1e-8
_QUADRATURE = np.array([0.15, 0.35, 0.55, 0.72, 0.85, 0.94, 0.985])


def _has_sita(system: DispatchModel) -> bool:
    return not system._varied and system._load < 1


def _has_optimal_sita(system: DispatchModel) -> bool:
    return _has_sita(system) and system.servers <= 64 and system._slots == 1


def _has_rank_rules(system: DispatchModel) -> bool:
    return _has_optimal_sita(system) and system._identical and system.discipline == "fifo"


def _has_fpi(base: Base) -> Any:
    def shown(system: DispatchModel) -> bool:
        if system._slots > 1:
            return False
        fits = system._varied if base == "min_effort" else base == "random" or _has_sita(system)
        if not fits or system.discipline == "ps" or system.servers > _MOST_TABLES:
            return False
        return stability.below_one(make_plan(system, base).loads)

    return shown


def _balanced(system: DispatchModel) -> Plan:
    return make_plan(system, "min_effort")._replace(feeds=system._service_times.balanced[1])


def _needs_balance(system: DispatchModel) -> bool:
    if not system._varied or system.discipline == "ps" or system._slots > 1:
        return False
    lopsided = make_plan(system, "min_effort").loads.max() > 1.001 * system._load
    return lopsided and stability.below_one(_balanced(system).loads)


class Heuristics(DispatchModel):
    @cached_property
    def fallback(self) -> str:  # type: ignore[override]
        """LWL, unless it wastes so much work on ill-suited servers that it may be unstable."""
        wasteful = not self.finite and not stability.lwl_is_stable(self)
        if wasteful and stability.below_one(make_plan(self, "min_effort").loads):
            return "min_effort"
        return "fpi_balanced" if wasteful and _needs_balance(self) else "lwl"

    def _rule(
        self,
        choose: Kernel,
        constants: Constants = None,
        *,
        needs: str = JOB_SIZES,
        engine: str | None = "backlogs",
        indexed: tuple[str, Kernel] | None = None,
        many: int = MANY,
        memory: int = 0,
        stable: bool | None = None,
        infinite: bool = False,
    ) -> Rule:
        """Under FIFO, long runs use `engine`, or from `many` servers on the `indexed` pair.

        Those engines, `stable` and `infinite` all assume that the rule is told the truth about
        what it `needs`. Where it is not, they are set aside.
        """
        several = self._dispatchers > 1
        misled = (several and needs != NOTHING) or (self._estimated and needs == JOB_SIZES)
        if misled:
            stable, infinite = None, False
        equivalent = None
        single_fifo = self.discipline == "fifo" and self._slots == 1
        if single_fifo and engine and not (misled or (several and memory)):
            whole = indexed is not None and self.servers >= many
            name, function = indexed if indexed and whole else (engine, choose)
            equivalent = Rule(self._on(name), function, constants, memory=memory, whole_state=whole)
        infinite = infinite or stability.always_infinite(self)
        if self.finite:
            stable, infinite = None, False
        rule = Rule(
            self,
            choose,
            constants,
            memory=memory,
            stable=stable,
            infinite=infinite,
            equivalent=equivalent,
        )
        rule.needs = needs
        return rule

    def _envoy(
        self,
        weights: np.ndarray,
        choices: int = 0,
        bias: float = 0.0,
        random_start: bool = True,
        **known: Any,
    ) -> Rule:
        """One kernel serves round-robin and least request, with weights or without."""
        count = self._dispatchers
        return self._rule(
            balancer_rules.envoy,
            pack(
                # Scaled, so that weights in a ratio of powers of 2 give exact ties.
                weights=weights / weights.max(),
                choices=choices,
                bias=bias,
                random_start=random_start,
                dispatchers=count,
            ),
            needs=QUEUE_LENGTHS if choices or bias else NOTHING,
            engine="counts",
            memory=0 if choices else count * balancer_rules.Schedule.length(self.constants),
            **known,
        )

    def _in_turn(self, weights: np.ndarray, random_start: bool = True) -> Rule:
        loads = self._rate * weights / weights.sum() / stability.blind_rates(self)
        infinite = stability.long_jobs_block(self)
        return self._envoy(
            weights, random_start=random_start, stable=stability.below_one(loads), infinite=infinite
        )

    def _following(self, plan: Plan) -> Rule:
        stable = stability.below_one(plan.loads)
        infinite = (
            self.jobs_can_block
            and self._slots == 1
            and any(
                feed.times is not None and math.isinf(feed.times.moment(2)) for feed in plan.feeds
            )
        )
        return self._rule(
            plan.choose,
            plan.constants,
            needs=JOB_SIZES if plan.reads_sizes else NOTHING,
            engine="blind",
            stable=stable,
            infinite=infinite,
        )

    def _improved(self, plan: Plan, ties: Ties) -> Rule:
        self._require_single_slot("FPI")
        require_stable("every server's load under the static policy < 1", plan.loads.max() + 1e-12)
        if self.discipline == "fifo":
            constants = pack(slopes=plan.slopes, ties=TIES[ties])
            return self._rule(rules.cheapest_fifo, constants, stable=True)
        places = {feed: place for place, feed in enumerate(dict.fromkeys(plan.feeds))}
        if len(places) > _MOST_TABLES:
            raise ValueError(f"FPI under {self.discipline} allows {_MOST_TABLES:,} kinds of server")
        nodes = EDGES[: None if self.discipline in mg1.SIZE_BASED else 2] / self.constants.per_unit
        queues = [(self._rate * feed.share, feed.times or Exponential()) for feed in places]
        tables = [mg1.coefficients(*q, self.discipline, nodes, _TABLE_TOLERANCE) for q in queues]
        constants = pack(
            tables=np.swapaxes(tables, 1, 2),
            table_of=[places[feed] for feed in plan.feeds],
            ties=TIES[ties],
        )
        # Improving a stable policy keeps it stable, but only under the arrivals that were assumed.
        stable = None if self.get_time_scales({}).cycle else True
        return self._rule(rules.cheapest_listed, constants, stable=stable)

    def _bands(self, name: str, shares: np.ndarray) -> Bands:
        if not self._identical:
            raise ValueError(f"{name} needs servers of one speed and sizes common to all of them")
        return bands_of(self._shown_sizes, shares, whole=self._has_logged_sizes)

    @baseline(needs=NOTHING)
    def random(self, split: Weights = None) -> Rule:
        """A random split, by default in proportion to the service rates."""
        return self._following(make_plan(self, "random", split))

    @baseline(needs=NOTHING)
    def rr(self) -> Rule:
        """Round-robin."""
        if self._dispatchers > 1:
            return self._in_turn(np.ones(self.servers), random_start=False)
        stable = stability.below_one(self._rate / self.servers / stability.blind_rates(self))
        infinite = stability.long_jobs_block(self)
        memory = RoundRobinMemory.length()
        return self._rule(
            rules.rotate,
            needs=NOTHING,
            engine="blind",
            memory=memory,
            stable=stable,
            infinite=infinite,
        )

    def _fewest(self, ties: Ties, idle_only: bool, stable: bool | None) -> Rule:
        return self._rule(
            rules.fewest_jobs,
            pack(ties=TIES[ties], idle_only=idle_only),
            needs=QUEUE_LENGTHS,
            engine="counts",
            indexed=("tie_tree" if ties == "random" else "count_tree", rules.fewest_jobs_in_tree),
            many=2 * MANY,
            stable=stable,
            infinite=stability.long_jobs_overload(self, 1 if idle_only else None),
        )

    @baseline(needs=QUEUE_LENGTHS)
    def jsq(self, ties: Ties = "first") -> Rule:
        """Join the shortest queue."""
        return self._fewest(ties, False, stability.sampling_is_stable(self, self.servers))

    @baseline(needs=QUEUE_LENGTHS, shown=lambda system: system.servers > 2)
    def jiq(self) -> Rule:
        """Join a random idle queue, or any at random if none is idle."""
        return self._fewest("random", True, True if self._identical else None)

    @baseline(needs=QUEUE_LENGTHS, shown=lambda system: system.servers > 2)
    def power_of_d(self, d: Count = 2, by: Literal["jobs", "backlog"] = "jobs") -> Rule:
        """The shortest of d queues that are sampled at random."""
        if d > self.servers:
            raise ValueError(f"d must be at most the {self.servers} servers, got {d}")
        return self._rule(
            rules.best_of_sample,
            pack(d=d, by_jobs=by == "jobs"),
            needs=QUEUE_LENGTHS if by == "jobs" else JOB_SIZES,
            indexed=("on_demand", rules.best_of_sample_on_demand),
            many=1,
            memory=rules.SamplingMemory.length(self.constants),
            stable=stability.sampling_is_stable(self, d),
            infinite=stability.long_jobs_overload(self, d),
        )

    @baseline(needs=JOB_SIZES)
    def lwl(self, ties: Ties = "first", with_job: bool = True) -> Rule:
        """Least work left, counting the new job where its service time depends on the server."""
        infinite = stability.long_jobs_overload(self)
        if with_job and not self._identical:
            stable = stability.lwl_is_stable(self)
            constants = pack(slopes=np.zeros(self.servers), ties=TIES[ties])
            return self._rule(rules.cheapest_fifo, constants, stable=stable, infinite=infinite)
        return self._rule(
            rules.least_backlog,
            pack(ties=TIES[ties]),
            indexed=None if ties == "random" else ("backlog_tree", rules.least_backlog_in_tree),
            stable=stability.sampling_is_stable(self, self.servers),
            infinite=infinite,
        )

    @baseline(needs=JOB_SIZES, shown=lambda s: s.discipline != "fifo" and s._slots == 1)
    def myopic(self, ties: Ties = "first") -> Rule:
        """The least total sojourn of the jobs present, were no more to come."""
        self._require_single_slot("myopic")
        if self.discipline == "fifo":
            return self.lwl(ties)
        return self._rule(rules.myopic, pack(ties=TIES[ties]))

    @baseline(needs=JOB_SIZES, shown=lambda system: system._varied)
    def min_effort(self) -> Rule:
        """The server that needs the least time for the job."""
        return self._following(make_plan(self, "min_effort"))

    @baseline(needs=JOB_SIZES, shown=_has_sita)
    def sita(self, split: Weights = None) -> Rule:
        """Size intervals with equal loads (SITA-E), or with the shares of the work in `split`."""
        return self._following(make_plan(self, "sita", split))

    @baseline(needs=JOB_SIZES, shown=_has_optimal_sita)
    def sita_optimal(self) -> Rule:
        """The size intervals with the least mean sojourn under Poisson arrivals."""
        return self._following(make_plan(self, "sita_optimal"))

    @baseline(needs=JOB_SIZES, shown=False)
    def static(self, cuts: Weights = None, table: Rows = None) -> Rule:
        """Any random split that depends on the size: a row of weights for each size interval."""
        return self._following(make_plan(self, "static", cuts=cuts, table=table))

    @baseline(needs=JOB_SIZES, shown=_has_rank_rules)
    def sita_switch(self) -> Rule:
        """SITA-E with the shortest jobs sent to the least backlog, and so on up."""
        count = self.servers
        cuts, kept, _ = self._bands("sita_switch", np.full(count, 1 / count))
        constants = pack(
            cuts=cuts, kept=kept, ranks=np.arange(count), limits=np.full(count, np.inf)
        )
        return self._rule(rules.by_rank, constants)

    @baseline(
        needs=JOB_SIZES,
        shown=_has_rank_rules,
        threshold=[0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0],
    )
    def card(self, threshold: Positive = 1.0) -> Rule:
        """CARD: keep all queues but one short, by thresholds on sizes and backlogs."""
        count = self.servers
        require_stable("load < 1 for card's thresholds", self._load)
        shares = np.array([0.5, *[1.0] * (count - 1), 0.5]) / count
        cuts, kept, _ = self._bands("card", shares)
        limits = threshold * cuts[:-1] / (self._speeds[0] * math.sqrt(1 - self._load))
        constants = pack(
            cuts=cuts,
            kept=kept,
            ranks=np.append(0, np.arange(count)),
            limits=np.pad(limits, 1, constant_values=np.inf),
        )
        return self._rule(rules.by_rank, constants)

    @baseline(needs=JOB_SIZES, shown=_has_fpi("random"))
    def fpi_random(self, split: Weights = None, ties: Ties = "first") -> Rule:
        """One step of policy iteration from the random split."""
        rule = self._improved(make_plan(self, "random", split), ties)
        if split is None and self._informed and not self.finite:
            rule.infinite |= stability.long_jobs_overload(self)
        return rule

    @baseline(needs=JOB_SIZES, shown=_has_fpi("sita"))
    def fpi_sita(self, split: Weights = None, ties: Ties = "first") -> Rule:
        """One step of policy iteration from SITA-E."""
        return self._improved(make_plan(self, "sita", split), ties)

    @baseline(needs=JOB_SIZES, shown=_has_fpi("min_effort"))
    def fpi_min_effort(self, ties: Ties = "first") -> Rule:
        """One step of policy iteration from minimum effort."""
        return self._improved(make_plan(self, "min_effort"), ties)

    @baseline(needs=JOB_SIZES, shown=_needs_balance)
    def fpi_balanced(self, ties: Ties = "first") -> Rule:
        """One step of policy iteration from the static policy that carries the highest load."""
        return self._improved(_balanced(self), ties)

    @baseline(needs=JOB_SIZES, shown=False)
    def fpi(
        self,
        base: Base = "random",
        split: Weights = None,
        cuts: Weights = None,
        table: Rows = None,
        ties: Ties = "first",
    ) -> Rule:
        """One step of policy iteration from any static baseline, given with its options."""
        return self._improved(make_plan(self, base, split, cuts, table), ties)

    @baseline(
        needs=JOB_SIZES,
        shown=lambda s: _has_optimal_sita(s) and s.discipline == "fifo" and s.servers <= 4,
    )
    def lookahead(self, base: Base = "sita", ties: Ties = "first") -> Rule:
        """FPI that also places the next job as well as it can, before `base` takes over."""
        self._require_single_slot("lookahead")
        if self.discipline != "fifo" or self._varied:
            raise ValueError("lookahead needs FIFO servers and sizes common to all of them")
        plan, sizes = make_plan(self, base), self._shown_sizes
        require_stable("every server's load under the static policy < 1", plan.loads.max() + 1e-12)
        edges = np.unique([sizes.quantile(_QUADRATURE[::2], order) for order in (0, 1)])
        chances, means = cell_means(sizes, edges)
        gap_chances, gaps = cell_means(Exponential(), -np.log1p(-_QUADRATURE))
        constants = pack(
            slopes=plan.slopes,
            times=means[:, None] / self._speeds,
            chances=chances,
            gaps=gaps / self._rate,
            gap_chances=gap_chances,
            ties=TIES[ties],
        )
        return self._rule(
            rules.look_ahead, constants, memory=rules.LookaheadMemory.length(self.constants)
        )

    @baseline(
        needs=JOB_SIZES, shown=lambda system: system.discipline == "srpt" and not system._varied
    )
    def shared_srpt(self) -> Rule:
        """A reference without dispatching: one queue, whose shortest jobs have the servers."""
        self._require_single_slot("shared_srpt")
        if self._varied:
            raise ValueError("shared_srpt needs sizes that are common to all servers")
        shared = self._on("shared", discipline="srpt", visible_jobs=1, size_error=None)
        rule = Rule(shared, rules.first, stable=None if self.finite else True, bound=True)
        if self._estimated:
            rule.notes.append("it knows the true sizes")
        return rule
