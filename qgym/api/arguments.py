"""The types of the arguments that the public functions share."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Protocol, TypeAlias

from qgym.engine.policy import Policy
from qgym.engine.system import Model


class Environment(Protocol):
    """A Gymnasium environment or a vector of them, of Gymnasium's or Stable-Baselines3's kind."""

    @property
    def unwrapped(self) -> object: ...


class Predictor(Protocol):
    """A model with `predict`, as in Stable-Baselines3."""

    @property
    def predict(self) -> Callable[..., object]: ...


# A mapping holds one of the other forms under "name", with its parameters or options beside it.
EnvLike: TypeAlias = str | Mapping[str, Any] | Model | type[Model] | Environment
PolicyLike: TypeAlias = (
    str | os.PathLike[str] | Mapping[str, Any] | Policy | Predictor | Callable[..., object]
)
Policies: TypeAlias = Iterable[PolicyLike] | Mapping[str, PolicyLike]
ScoringMethod: TypeAlias = Literal["auto", "exact", "simulate"]
