"""Plain feed-forward networks in NumPy. On a few rows, torch spends its time on each call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import nn

from qgym.engine.actors import Actor

Layer = Callable[[np.ndarray], np.ndarray]
_HOOKS = "_forward_hooks", "_forward_pre_hooks"
_ACTIVATIONS: dict[type, Layer] = {nn.Tanh: np.tanh, nn.ReLU: lambda x: np.maximum(x, 0)}
# In evaluation mode these change nothing.
_IDLE = nn.Identity, nn.Dropout
# Beyond this many weights in a layer, the products outweigh the calls.
_MOST_WEIGHTS = 2**16


def _linear(module: nn.Linear) -> Layer | None:
    tensors = [t for t in (module.weight, module.bias) if t is not None]
    usual = all(type(t) is nn.Parameter and t.is_cpu and t.dtype == torch.float32 for t in tensors)
    if not usual or module.weight.is_sparse or module.weight.numel() > _MOST_WEIGHTS:
        return None
    weights = np.ascontiguousarray(module.weight.detach().numpy().T)
    bias = np.float32(0) if module.bias is None else module.bias.detach().numpy()
    return lambda x: x.dot(weights) + bias


def _layers(module: nn.Module) -> Iterator[Layer | None]:
    """None stands for a layer that only torch can run. A subclass may do anything."""
    if "forward" in vars(module) or any(getattr(module, name) for name in _HOOKS):
        yield None
    elif type(module) is nn.Sequential:
        for part in module:
            yield from _layers(part)
    elif type(module) is nn.Linear:
        yield _linear(module)
    elif type(module) not in _IDLE:
        yield _ACTIVATIONS.get(type(module))


def _in_numpy(*modules: nn.Module) -> Layer | None:
    """What these modules do to rows, one after another, with their weights as they are now.

    It is None unless they hold only linear layers in single precision, tanh and ReLU.
    """
    found = [layer for module in modules for layer in _layers(module)]
    layers = [layer for layer in found if layer is not None]
    hooked = any(getattr(torch.nn.modules.module, f"_global{name}") for name in _HOOKS)
    if hooked or len(layers) < len(found):
        return None

    def forward(rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(np.float32)
        for layer in layers:
            rows = layer(rows)
        return rows

    return forward


class DenseActor(Actor):
    """An actor whose network runs in NumPy while it is evaluated, if it is plain enough."""

    _forward: Layer | None = None

    def stack(self) -> list[nn.Module]:
        """The modules that turn observations into the answer, in order; none if it is not so."""
        raise NotImplementedError

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        before, modules = self._forward, self.stack()
        with super().evaluating():
            self._forward = _in_numpy(*modules) if modules else None
            try:
                yield
            finally:
                self._forward = before

    def quickly(self, obs: np.ndarray) -> np.ndarray | None:
        """The network's output, or None if torch must give it, or say why the shapes differ."""
        if self._forward is not None:
            try:
                return self._forward(obs)
            except ValueError:
                return None
        return None
