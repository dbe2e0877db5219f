"""Each request's work, from the arrival and completion times at its back end."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np


class BackEndLog:
    """The requests of one back end, in order of arrival."""

    def __init__(self, arrivals: np.ndarray, ends: np.ndarray) -> None:
        self.arrivals, self.ends = arrivals, ends

    @cached_property
    def _sorted_ends(self) -> np.ndarray:
        return np.sort(self.ends)

    def count_active(self, times: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """The requests present at `times`, each extended by `margin` at both ends."""
        arrived = np.searchsorted(self.arrivals, times + margin)
        return np.maximum(arrived - np.searchsorted(self._sorted_ends, times - margin, "right"), 0)

    def count_found(self) -> np.ndarray:
        """The earlier requests that are still present when each request arrives."""
        departed = np.searchsorted(self._sorted_ends, self.arrivals, "right")
        # A request whose logged duration is zero must not count as departed before itself.
        return np.maximum(np.arange(len(departed)) - departed + (self.ends <= self.arrivals), 0)

    def get_next_gaps(self) -> np.ndarray:
        """The time from each arrival to the next."""
        return np.diff(self.arrivals, append=self.arrivals[-1])

    def count_required_slots(self, tolerance: float) -> np.ndarray:
        """The fewest FIFO slots with which each request starts before it ends.

        Events within `tolerance` of each other may have happened in either order.
        """
        earlier = np.searchsorted(self.arrivals, self.arrivals - tolerance)
        departed = np.searchsorted(self._sorted_ends, self.ends + tolerance, "right")
        return np.maximum(earlier - departed + 2, 1)

    def recover_work(self, discipline: str, slots: int) -> np.ndarray:
        if discipline == "ps":
            return self._recover_shared_work(slots)
        # One slot serves in order of completion, which settles arrivals that the clock has tied.
        key = self.ends if slots == 1 else self.arrivals
        order = np.lexsort((self.arrivals if slots == 1 else self.ends, key))
        # Request i starts once i - slots + 1 requests have left.
        freed = np.full(len(order), -np.inf)
        freed[order[slots:]] = self._sorted_ends[: max(len(order) - slots, 0)]
        return np.maximum(self.ends - np.maximum(self.arrivals, freed), 0.0)

    @cached_property
    def _events(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The order of all arrivals and ends, and the gap and the request count before each."""
        times = np.concatenate([self.arrivals, self.ends])
        order = np.argsort(times, kind="stable")
        steps = np.where(order < len(self.ends), np.int8(1), np.int8(-1))
        times = times[order]
        return order, np.diff(times, prepend=times[:1]), steps.cumsum(dtype=np.int32) - steps

    def _recover_shared_work(self, slots: int) -> np.ndarray:
        order, gaps, counts = self._events
        attained = np.empty(len(order))
        attained[order] = np.cumsum(gaps * slots / np.maximum(counts, slots))
        at_arrival, at_end = np.split(attained, 2)
        return at_end - at_arrival

    def get_final_rates(self, discipline: str, slots: int) -> np.ndarray:
        """The rate at which each request was being served when it ended."""
        if discipline != "ps":
            return np.ones(len(self.ends))
        order, _, counts = self._events
        rates = np.empty(len(order))
        rates[order] = slots / np.maximum(counts, slots)
        return rates[len(self.ends) :]


def split_by_back_end(
    arrivals: np.ndarray, durations: np.ndarray, codes: np.ndarray
) -> Iterator[tuple[np.ndarray, BackEndLog]]:
    """Each back end's row indices and requests. Rows with a negative code are left out."""
    order = np.argsort(codes.astype(np.int16), kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        if codes[rows[0]] >= 0:
            rows = rows[np.argsort(arrivals[rows], kind="stable")]
            yield rows, BackEndLog(arrivals[rows], arrivals[rows] + durations[rows])


def recover_work(
    arrivals: np.ndarray, durations: np.ndarray, codes: np.ndarray, discipline: str, slots: int
) -> np.ndarray:
    """Each request's work. A request without a back end keeps its duration."""
    work = durations.astype(float)
    for rows, log in split_by_back_end(arrivals, durations, codes):
        recovered = log.recover_work(discipline, slots)
        # A request that did not wait keeps its logged digits, free of the subtraction's error.
        work[rows] = np.where(np.isclose(recovered, work[rows], 1e-9, 1e-9), work[rows], recovered)
    return work


class PoolLog:
    """The requests of all back ends, for evaluating many hypotheses about them."""

    def __init__(self, arrivals: np.ndarray, durations: np.ndarray, codes: np.ndarray) -> None:
        known = codes >= 0
        self.arrivals, self.durations, self.codes = arrivals[known], durations[known], codes[known]
        self.back_ends = list(split_by_back_end(self.arrivals, self.durations, self.codes))

    def gather(self, measure: Callable[[BackEndLog], np.ndarray]) -> np.ndarray:
        """One value for each request, from `measure` of each back end."""
        values = np.empty(len(self.arrivals))
        for rows, log in self.back_ends:
            values[rows] = measure(log)
        return values
