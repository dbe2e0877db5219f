"""Scores of single settings, and whether each meets the targets."""

import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from qgym.api.closed_forms import get_closed_forms, make_formula_result
from qgym.api.compare import row_of
from qgym.api.planning.price import capacity_of
from qgym.api.planning.question import Point, Question
from qgym.api.policies import as_policy
from qgym.api.results import Result, ShortRunWarning
from qgym.api.scoring import Scoring
from qgym.api.screening import screen_policy
from qgym.api.tuning import is_free
from qgym.base.limits import RunawayError
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import Policy
from qgym.engine.simulate import FEWEST_DRAWS
from qgym.engine.system import System
from qgym.workload.traces import replay_of

MEETS, UNDECIDED, FAILS, UNSTABLE, REFUSED = "meets", "undecided", "fails", "unstable", "refused"
# The search meets other random numbers than the confirmation, and than a baseline's tuning.
_SEED_OFFSET = 2_000_003
_SHORTEST = 20_000
_MOST_DRAWS, _MAX_HELD_OUT_LENGTH = 64, 16
# An exact figure this close to its limit meets it, whatever the rounding.
_ROUNDING = 1e-9
# A quick solution is good to about this share.
_QUICK_ERROR = 1e-3


@dataclass
class Score:
    """What one run found, as plain data that a run folder can keep.

    `length` is in multiples of `job_count`, and `fixed` says that a longer run would tell no more.
    `short` marks a run that has not converged, and `busy` one whose servers were not mostly
    idle. Without `values`, `reason` says why: the setting was `refused`, or its cost is infinite.
    """

    length: float
    values: dict[str, float] = field(default_factory=dict)
    half_widths: dict[str, float] = field(default_factory=dict)
    exact: bool = False
    fixed: bool = True
    stable: bool = True
    short: bool = False
    busy: bool = True
    refused: bool = False
    reason: str | None = None


@dataclass(frozen=True)
class Trial:
    """A setting's latest score, judged. A lower `loss` is cheaper; it is infinite if unknown."""

    point: Point
    score: Score
    verdict: str
    shortfall: float
    noise: float
    price: float
    half_width: float
    loss: float
    capacity: float
    confirmed: bool

    @property
    def meets(self) -> bool:
        return self.verdict == MEETS

    @property
    def rank(self) -> tuple[Any, ...]:
        """Those that meet the targets by price, and then the others by how near they come."""
        if not self.meets:
            return 1, self.shortfall, self.loss
        # Between equal prices: the least capacity, and then the system's own cost.
        return 0, self.loss, self.capacity, self.score.values.get("cost", math.inf)


class Trials:
    """Scores each setting once at each length. `log` has every score, and may begin with some."""

    def __init__(
        self,
        question: Question,
        scoring: Scoring,
        solver: dict[str, Any],
        log: dict[str, Any],
        after_each: Callable[[], None],
    ) -> None:
        self.question, self._solver = question, solver
        self._log, self._after_each = log, after_each
        self.part = "train" if question.holdout else None
        self.latest: dict[Point, Trial] = {}
        self._rows: dict[str, Result] = {}
        self._first = min(
            1.0, max(1 / 4 ** min(len(question.axes), 2), _SHORTEST / scoring.job_count)
        )
        self._needed = {t.metric for t in question.targets} | question.price.weights.keys()
        goals = {x: tuple(t.limit for t in question.targets if t.metric == x) for x in self._needed}
        self._scoring = scoring.replace(goals=goals)

    def at(self, point: Point) -> Trial:
        return self.latest.get(point) or self.run(point, self._first)

    def run(self, point: Point, length: float, confirm: bool = False) -> Trial:
        """Score a setting anew. To `confirm` is to use fresh random numbers and every check."""
        key = self._key(point, length, confirm)
        if key not in self._log:
            self._log[key] = vars(self._scored(point, length, confirm))
            self._after_each()
        self.latest[point] = self.judged(point, Score(**self._log[key]), confirm)
        return self.latest[point]

    def row(self, trial: Trial) -> Result:
        """The whole row of a setting that was confirmed."""
        key = self._key(trial.point, trial.score.length, True)
        if key not in self._rows:
            self._scored(trial.point, trial.score.length, True)
        return self._rows[key]

    def held_out(self, trial: Trial) -> tuple[Trial, Result]:
        """A confirmed setting on the rest of the trace, with any tuned options as they are."""
        options, tuned = self.question.options_at(trial.point), self.row(trial).options
        options |= {key: tuned[key] for key, value in options.items() if is_free(value)}
        system, length = self.question.system_at(trial.point, "test"), trial.score.length
        while True:
            row = self._whole_row(system, options, self._run(system, length, True))
            result = self.judged(trial.point, self._score_of(row, length), True)
            # An undecided verdict rejects the plan, so it must not be for want of a longer run.
            if result.verdict != UNDECIDED or result.score.fixed or length >= _MAX_HELD_OUT_LENGTH:
                return result, row
            length *= 4

    def _key(self, point: Point, length: float, confirm: bool) -> str:
        return json.dumps([self.question.setting(point), length, confirm], default=str)

    def _run(self, system: System, length: float, confirm: bool) -> Scoring:
        scoring = self._scoring
        run = scoring.replace(seed=scoring.seed + _SEED_OFFSET * (not confirm))
        if not (replay := replay_of(system)) or not replay.trace.reading.drawn:
            jobs = max(round(scoring.job_count * length), 1)
            return run.with_jobs(jobs) if scoring.jobs else run.replace(initial_jobs=jobs)
        if system.values()["trace"].bootstrap:
            return run
        # A trace is as long as it is, so a longer run draws it more often.
        jobs = replay.trace.job_count
        usual = min(max(scoring.job_count / jobs, FEWEST_DRAWS), scoring.replications)
        if length == 1:
            return run
        draws = min(max(math.ceil(usual * length), FEWEST_DRAWS), max(_MOST_DRAWS, int(usual)))
        return run.with_jobs(draws * jobs, replications=draws)

    def _scored(self, point: Point, length: float, confirm: bool) -> Score:
        question = self.question
        try:
            system, options = question.system_at(point, self.part), question.options_at(point)
            run = self._run(system, length, confirm)
            if confirm or (isinstance(question.policy, str) and question.policy == "optimal"):
                row = self._whole_row(system, options, run)
                self._rows[self._key(point, length, confirm)] = row
                return self._score_of(row, length)
            policy = as_policy(system, question.policy_with(system, options), run)
        except (ValueError, RunawayError) as refusal:
            stable = not (isinstance(refusal, RunawayError) or str(refusal).startswith("unstable"))
            return Score(length, stable=stable, refused=True, reason=str(refusal))
        row = self._get_formula_result(policy) or screen_policy(policy, run, self._solver)
        question.windows.add_metrics(row, policy, run, length)
        score = self._score_of(row, length)
        if row.exact and isinstance(system, MarkovSystem):
            margins = (t.shortfall(score.values.get(t.metric)) for t in question.targets)
            if abs(max(margins)) < _QUICK_ERROR:
                return self._score_of(self._whole_row(system, options, run), length)
        return score

    def _get_formula_result(self, policy: Policy) -> Result | None:
        """The row from closed forms, if they give every figure that the plan turns on."""
        if self._scoring.method == "simulate" or policy.system.finite:
            return None
        forms = get_closed_forms(policy)
        return (
            make_formula_result(policy, forms) if {"cost", *self._needed} <= forms.keys() else None
        )

    def _whole_row(self, system: System, options: dict[str, Any], run: Scoring) -> Result:
        with warnings.catch_warnings():
            # The row carries it as a note.
            warnings.simplefilter("ignore", ShortRunWarning)
            row = row_of(system, self.question.policy_with(system, options), run, self._solver)
        row.options = row.options or options
        return row

    def _score_of(self, row: Result, length: float) -> Score:
        self.question.windows.add_metrics(row, row.controller, self._scoring, length)
        if not math.isfinite(row.cost) or row.metastable:
            stable = row.stable and not row.metastable
            return Score(length, stable=stable, reason="; ".join(row.notes) or None)
        figures = {"cost": row.cost, **row.metrics}
        # A figure without an interval only steers the search, as one that may be far off.
        spread = 0.0 if row.converged and row.half_width is None else 0.5
        found = {name: row.get_estimate(name)[1] for name in figures}
        widths = {k: spread * abs(figures[k]) if x is None else x for k, x in found.items()}
        names = [name for name in sorted({"cost", *self._needed}) if name in figures]
        names = [name for name in names if math.isfinite(figures[name] + widths.get(name, 0.0))]
        # A constant's interval is rounding error.
        varying = [n for n in names if widths.get(n, 0.0) > _ROUNDING * abs(figures[n])]
        kept = {name: float(widths[name]) for name in varying}
        exact = not kept.keys() & self._needed and row.exact
        shares = [x for name, x in row.metrics.items() if name.startswith("utilisation")]
        # An automatic run that has not converged has had its whole budget.
        is_exhausted = self._scoring.jobs is None and "required_jobs" in row.details
        is_final = is_exhausted if not row.converged else row.half_width is None
        return Score(
            length,
            {name: float(figures[name]) for name in names},
            kept,
            exact=exact,
            fixed=exact or "bootstrap" in row.details or is_final,
            short=not row.converged,
            reason=None if row.converged else "; ".join(row.notes) or None,
            busy=not shares or bool(sum(shares) / len(shares) > 0.2),
        )

    def judged(self, point: Point, score: Score, confirmed: bool) -> Trial:
        question, shortfalls, noises = self.question, [], []
        for target in question.targets:
            shortfalls.append(target.shortfall(score.values.get(target.metric)))
            noises.append(score.half_widths.get(target.metric, 0.0) / (abs(target.limit) or 1.0))
        pairs = list(zip(shortfalls, noises, strict=True))
        if not score.values:
            verdict = UNSTABLE if not score.stable else REFUSED if score.refused else FAILS
        elif score.short:
            verdict = UNDECIDED
        elif all(shortfall + noise <= _ROUNDING for shortfall, noise in pairs):
            verdict = MEETS
        else:
            clear = any(shortfall - noise > _ROUNDING for shortfall, noise in pairs)
            verdict = FAILS if clear else UNDECIDED
        price, width = question.price.of(point, score.values, score.half_widths)
        capacity = capacity_of(question.axes, point)
        # Where more capacity is free, a saving in the fifth digit must not buy it.
        free = question.price.weights and any(a.group == "env" for a in question.axes)
        loss = float(f"{price:.{4 if free and not score.exact else 9}g}")
        loss = math.inf if math.isnan(loss) else -loss if question.price.highest else loss
        return Trial(point, score, verdict, *max(pairs), price, width, loss, capacity, confirmed)
