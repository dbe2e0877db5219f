"""Stable-Baselines3 finishes a rollout whatever `learn` was asked for. Here it stops at a budget.

Nothing is imported: an agent that does not use Stable-Baselines3 must not wait for torch.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qgym.base.budget import Budget

_CALLBACKS = "stable_baselines3.common.callbacks"


def _is_on_last_step(model: Any) -> bool:
    """Stopping here would throw away a whole rollout, after which `learn` returns anyway."""
    buffer = getattr(model, "rollout_buffer", None)
    completes = buffer is not None and buffer.pos + 1 == buffer.buffer_size
    return completes and model.num_timesteps >= model._total_timesteps


class _Stopper:
    """Makes every callback say "stop" when the next step of all copies would not fit.

    It stands in `sys.meta_path` only to learn when the library has been imported.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._base: Any = None

    def find_spec(self, *arguments: Any) -> None:
        if self._base is not None:
            return
        self._base = getattr(sys.modules.get(_CALLBACKS), "BaseCallback", None)
        if self._base is None:
            return
        budget, self._on_step = self._budget, self._base.on_step

        def on_step(callback: Any) -> bool:
            model, goes_on = callback.model, self._on_step(callback)
            fits = budget.used + (model.n_envs or 1) <= budget.limit
            return bool(goes_on and (fits or _is_on_last_step(model)))

        self._base.on_step = on_step

    def undo(self) -> None:
        if self._base is not None:
            self._base.on_step = self._on_step


@contextmanager
def stopping_at(budget: Budget) -> Iterator[None]:
    """Inside the block `learn` returns at the budget, and drops its unfinished rollout."""
    stopper = _Stopper(budget)
    stopper.find_spec()
    sys.meta_path.insert(0, stopper)
    try:
        yield
    finally:
        sys.meta_path.remove(stopper)
        stopper.undo()
