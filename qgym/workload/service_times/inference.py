"""The back ends' discipline and slots, and the balancer's policy, inferred from a log."""

import math
from typing import NamedTuple

import numpy as np

from qgym.workload.service_times.recovery import BackEndLog, PoolLog

# The share of the requests that would have to queue which may complete out of order.
_MAX_DISORDER = 0.02
# Sizes are taken to be identically distributed only within a block of consecutive requests.
_MIN_BLOCK_SIZE, _MAX_BLOCK_SIZE = 32, 256
# A shorter log supports no statistical test.
MIN_TESTED_JOBS = 8 * _MIN_BLOCK_SIZE
_GRID_SIZE = 24
_STANDARD_ERRORS = 3.0
# A log-likelihood ratio per request, in nats, beyond which `trace.logged` is contradicted.
_MAX_LIKELIHOOD_DEFICIT = 0.05
_MAX_CORRELATION, _MAX_PREEMPTION = 0.25, 0.12
_MAX_SPEED_RATIO = 1.3
_POLICY_SAMPLE_SIZE, _ROUNDS_PER_WINDOW = 5000, 50
_MIN_LEAST_CONN_SHARE, _MAX_SAMPLED_LOAD_RATIO = 0.98, 0.8


class Hypothesis(NamedTuple):
    """Sorts FIFO before processor sharing, and then by slots."""

    discipline: str
    slots: int

    def __str__(self) -> str:
        return f"discipline={self.discipline} slots={self.slots}"


class BackEndInference:
    """Compares hypotheses on the order of completions and on the likelihood of their times."""

    def __init__(self, log: PoolLog, resolution: float) -> None:
        self._log, self._resolution = log, resolution
        self._found = log.gather(BackEndLog.count_found)
        self._required = log.gather(lambda each: each.count_required_slots(2 * resolution))
        self._peak = int(self._found.max()) + 1
        count = len(self._found)
        self._block_size = min(max(count // 16, _MIN_BLOCK_SIZE), _MAX_BLOCK_SIZE)
        self._has_blocks = count >= MIN_TESTED_JOBS
        self._dither = np.random.default_rng(0).uniform(0.01, 1, count)
        self._scores: dict[Hypothesis, np.ndarray] = {}
        self._min_fifo_slots = self._find_min_fifo_slots()

    def _find_min_fifo_slots(self) -> int:
        def count_at_least(values: np.ndarray) -> np.ndarray:
            return np.bincount(values.astype(int), minlength=self._peak + 1)[::-1].cumsum()[::-1]

        overtaking, queued = count_at_least(self._required - 1), count_at_least(self._found)
        allowed = overtaking[1 : self._peak + 1] <= _MAX_DISORDER * queued[1 : self._peak + 1]
        return int(allowed.argmax()) + 1 if allowed.any() else self._peak

    def _split_blocks(self, values: np.ndarray) -> np.ndarray:
        return values[: len(values) - len(values) % self._block_size].reshape(-1, self._block_size)

    def _score_blocks(self, hypothesis: Hypothesis) -> np.ndarray:
        """Each block's log-likelihood per request, for independent sizes of any distribution.

        Given the arrivals, the map from completion times to work is triangular with the final
        service rates on its diagonal. So the score is their mean logarithm less the entropy of the
        work, which is estimated from the spacings of its logarithm (Vasicek's estimator).
        """
        if hypothesis not in self._scores:
            work = self._log.gather(lambda each: each.recover_work(*hypothesis))
            rates = self._log.gather(lambda each: each.get_final_rates(*hypothesis))
            logs = self._split_blocks(np.log(work + self._resolution * rates * self._dither))
            ordered, lag = np.sort(logs), round(math.sqrt(self._block_size) / 2)
            padded = np.pad(ordered, ((0, 0), (lag, lag)), "edge")
            spacings = np.maximum(padded[:, 2 * lag :] - padded[:, : -2 * lag], 1e-12)
            terms = self._split_blocks(np.log(rates)) - np.log(spacings) - logs
            self._scores[hypothesis] = terms.mean(axis=1)
        return self._scores[hypothesis]

    def _is_worse(self, hypothesis: Hypothesis, other: Hypothesis, margin: float = 0.0) -> bool:
        deficits = self._score_blocks(other) - self._score_blocks(hypothesis)
        error = deficits.std(ddof=1) / math.sqrt(len(deficits))
        return bool(deficits.mean() > max(_STANDARD_ERRORS * error, margin, 1e-9))

    def _list_candidates(self, discipline: str) -> list[Hypothesis]:
        """A grid of slot counts, refined around the most likely one."""
        low, high = self._min_fifo_slots if discipline == "fifo" else 1, self._peak
        candidates: set[Hypothesis] = set()
        while True:
            counts = np.unique(np.geomspace(low, high, _GRID_SIZE).round()).astype(int).tolist()
            grid = [Hypothesis(discipline, count) for count in counts]
            if candidates.issuperset(grid):
                return sorted(candidates)
            candidates.update(grid)
            best = int(np.argmax([self._score_blocks(each).mean() for each in grid]))
            low, high = counts[max(best - 1, 0)], counts[min(best + 1, len(counts) - 1)]

    def select_hypothesis(self, discipline: str | None, slots: int | None) -> Hypothesis:
        """The first hypothesis with the given values that is not clearly worse than another."""
        disciplines = [discipline] if discipline else ["fifo", "ps"]
        if slots is not None and slots < self._min_fifo_slots:
            if discipline == "fifo":
                raise ValueError(
                    f"the order of completions contradicts trace.logged.slots={slots} with "
                    f"discipline fifo: {int((self._required > slots).sum()):,} requests end before "
                    f"a slot is free, and at least {self._min_fifo_slots} slots are needed; "
                    "correct trace.logged, or omit its slots and discipline to have them inferred"
                )
            disciplines = ["ps"]
        if slots is not None:
            candidates = [Hypothesis(each, slots) for each in disciplines]
        elif self._has_blocks:
            candidates = [h for each in disciplines for h in self._list_candidates(each)]
        else:
            candidates = [Hypothesis("ps", 1)]
            if discipline != "ps":
                candidates = [Hypothesis("fifo", self._min_fifo_slots)]
        if not self._has_blocks:
            return candidates[0]
        best = max(candidates, key=lambda each: self._score_blocks(each).mean())
        return next(each for each in candidates if not self._is_worse(each, best))

    def _correlate_blocks(self, values: np.ndarray, log_work: np.ndarray) -> float:
        """The correlation within blocks, which slow changes in the workload do not affect."""
        x, y = (b - b.mean(axis=1)[:, None] for b in map(self._split_blocks, (values, log_work)))
        # The floor keeps the rounding of constant sizes from counting as variation.
        variances = max((x**2).mean(), 1e-12) * max((y**2).mean(), 0.01)
        return float((x * y).mean() / math.sqrt(variances))

    def _find_largest_offset(self, log_work: np.ndarray) -> float:
        """The largest significant difference in mean between one back end and all the others."""
        blocks = self._split_blocks(log_work)
        residuals = (blocks - blocks.mean(axis=1)[:, None]).ravel()
        codes = self._log.codes[: len(residuals)]
        counts = np.bincount(codes)
        # The residuals sum to zero, so a back end's sum also gives that of the others.
        weights = np.maximum(counts * (1 - counts / len(codes)), 1)
        offsets = np.bincount(codes, residuals) / weights
        offsets *= np.abs(offsets) > 5 * residuals.std() / np.sqrt(weights)
        return float(offsets[np.abs(offsets).argmax()])

    def find_violations(self, hypothesis: Hypothesis, is_given: bool) -> list[str]:
        """The evidence in the log against `hypothesis`.

        Sizes may depend on the arrivals for other reasons than queueing, so that is not held
        against a hypothesis that `is_given` in full by the user.
        """
        if not self._has_blocks:
            return []
        violations, best = [], self.select_hypothesis(None, None)
        if self._is_worse(hypothesis, best, _MAX_LIKELIHOOD_DEFICIT):
            violations.append(f"the completion times fit {best} better than {hypothesis}")
        if is_given:
            return violations
        work = self._log.gather(lambda each: each.recover_work(*hypothesis))
        logs = np.log(work + self._resolution)
        correlation = self._correlate_blocks(self._found, logs)
        if abs(correlation) > max(_MAX_CORRELATION, noise := 5 / math.sqrt(len(logs))):
            violations.append(
                f"under {hypothesis}, a request's work still depends on the queue that it found "
                f"(correlation {correlation:+.2f})"
            )
        # One-sided, since a balancer that avoids busy back ends gives the opposite sign.
        gaps = np.log(self._log.gather(BackEndLog.get_next_gaps) + self._resolution)
        if (correlation := -self._correlate_blocks(gaps, logs)) > max(_MAX_PREEMPTION, noise):
            violations.append(
                f"under {hypothesis}, a request's work depends on how soon the next one arrives "
                f"(correlation {correlation:+.2f}), as if later requests preempted it"
            )
        if abs(offset := self._find_largest_offset(logs)) > math.log(_MAX_SPEED_RATIO):
            violations.append(
                f"the back ends are not identical: a request's work at one of them is "
                f"{math.exp(offset):.2f} times that at the others"
            )
        return violations


def infer_policy(log: PoolLog, resolution: float, has_central_waits: bool) -> str:
    """The baseline of `dispatch` that explains which back end each request was sent to."""
    server_count = len(log.back_ends)
    if server_count == 1:
        return "rr"
    indices = np.unique(log.codes, return_inverse=True)[1]
    # Requests within one step of the clock may be listed in any order.
    rate = len(indices) / max(float(np.ptp(log.arrivals)), resolution)
    max_imbalance = 2 + 4 * rate * resolution / server_count

    def get_imbalance(part: np.ndarray) -> int:
        return int(np.ptp(np.bincount(part, minlength=server_count)))

    if get_imbalance(indices) <= max_imbalance:
        return "rr"
    times, chosen = log.arrivals[-_POLICY_SAMPLE_SIZE:], indices[-_POLICY_SAMPLE_SIZE:]
    # The fewest and the most requests that each back end may have held, given the rounding.
    lower, upper = (
        np.array([each.count_active(times, margin) for _, each in log.back_ends])
        for margin in (-resolution, resolution)
    )
    own = lower[chosen, np.arange(len(times))]
    if np.mean(own <= upper.min(axis=0)) >= _MIN_LEAST_CONN_SHARE:
        return "least_conn"
    # A retry or a failed back end shifts the counts once, and leaves other windows level.
    windows = np.array_split(indices, max(len(indices) // (_ROUNDS_PER_WINDOW * server_count), 1))
    if np.median([get_imbalance(window) for window in windows]) <= max_imbalance:
        return "rr"
    if has_central_waits:
        return "central_queue"
    return "least_request" if own.mean() < _MAX_SAMPLED_LOAD_RATIO * lower.mean() else "random"


def find_stable_rows(codes: np.ndarray) -> tuple[int, int]:
    """The longest range of rows in which no back end joins or leaves the pool."""
    rows = np.flatnonzero(codes >= 0)
    first, last = np.zeros((2, codes.max() + 1), np.int64)
    first[codes[rows[::-1]]], last[codes[rows]] = rows[::-1], rows
    edges = np.unique([0, *first, *(last + 1), len(codes)])
    longest = int(np.diff(edges).argmax())
    start, stop = int(edges[longest]), int(edges[longest + 1])
    # In a constant pool, each back end's first and last request are near the ends of the log.
    is_constant = len(codes) - (stop - start) <= _ROUNDS_PER_WINDOW * len(first)
    too_short = stop - start < MIN_TESTED_JOBS
    return (0, len(codes)) if is_constant or too_short else (start, stop)
