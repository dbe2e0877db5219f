"""A `torch.nn.Module` as a policy."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from qgym.agents.dense import DenseActor
from qgym.engine.actors import (
    ONE_ROW,
    ROWS,
    VECTOR,
    Layout,
    is_required,
    mask_parameter,
    parameters_of,
)

_STATE_NAME = re.compile(r"[hc][0xcs]?|.*(hidden|state|memory|carry|hxs).*|[hc]_\w+|prev_[hc]")
# Sequences of one step, with the batch's axis first or second.
_SEQUENCES = Layout(True, (slice(None), None)), Layout(True, (None,))
_STARTERS = ("initial_state", "init_state", "init_hidden", "get_initial_state")


class ModuleActor(DenseActor):
    """`forward(obs)`, with a mask or a recurrent state if it has parameters for them."""

    gives_scores = True

    def __init__(self, module: torch.nn.Module, count: int, said: Mapping[str, bool]) -> None:
        if any(isinstance(part, torch.nn.RNNBase) for part in module.modules()):
            self.layouts = (ROWS, *_SEQUENCES, VECTOR, ONE_ROW, Layout(False, (None,)))
        super().__init__(module, count, said)
        parameters = parameters_of(module.forward)
        self._state = [p for p in parameters if _STATE_NAME.fullmatch(p.name)]
        self._mask = mask_parameter([p for p in parameters if p not in self._state])
        self._unknown = [p.name for p in parameters if p.default is None and p is not self._mask]
        tensors = [t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point()]
        self._dtype = tensors[0].dtype if tensors else torch.get_default_dtype()
        self._device = tensors[0].device if tensors else None

    def stack(self) -> list[torch.nn.Module]:
        return [self.thing]

    def call(self, obs: np.ndarray, masks: np.ndarray, state: Any) -> tuple[Any, Any]:
        if (output := self.quickly(obs)) is not None:
            return output, None
        rows = masks.size // self.count
        with torch.no_grad():
            given = self._start(rows) if state is None else state
            options = {p.name: value for p, value in zip(self._state, given, strict=False)}
            if self._mask is not None:
                options[self._mask.name] = torch.as_tensor(masks, device=self._device)
            inputs = torch.as_tensor(obs, dtype=self._dtype, device=self._device)
            answer = self.thing(inputs, **options)
        if isinstance(answer, list):
            answer = tuple(answer)
        if not isinstance(answer, tuple):
            return answer, None
        if not self._state:
            for name in self._unknown:
                self.note(f"'{name}' was left at None; if it is a recurrent state, name it 'state'")
            return answer, None
        if len(self._state) > 1 and isinstance(answer[-1], tuple):
            return answer[:-1], answer[-1]
        state = answer[-len(self._state) :]
        return answer[: -len(self._state)], None if all(s is None for s in state) else state

    def _start(self, rows: int) -> tuple[Any, ...]:
        """The state at an episode's start: the module's own if it offers one, or else None."""
        for name in _STARTERS if self._state else ():
            if callable(starter := getattr(self.thing, name, None)):
                state = starter(rows) if starter.__code__.co_argcount > 1 else starter()
                return tuple(state) if len(self._state) > 1 else (state,)
        return tuple(None if is_required(p) else p.default for p in self._state)
