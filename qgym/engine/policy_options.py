"""What a user says of a policy, where qgym would otherwise have to find out or assume."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, update_wrapper
from types import FunctionType
from typing import Any

from qgym.base.settings import checked

# `deterministic` is Stable-Baselines3's word for the opposite of `stochastic`.
OPTIONS = ("batched", "stochastic", "stateful", "deterministic")
# The option that says how a policy expects its observations to be scaled.
SCALES = "scale_observations"
MODEL_OPTIONS = (*OPTIONS, SCALES, "vec_normalize", "trust")
_MARK = "_qgym_declared"


@dataclass(frozen=True, eq=False)
class Declared:
    """A user's object beside what was said of it, so that the object itself stays unmarked."""

    thing: Any
    said: dict[str, bool]

    @property
    def roots(self) -> list[Any]:
        return [self.thing]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.thing(*args, **kwargs)


def read_declaration(options: Mapping[str, Any]) -> dict[str, bool]:
    """The declarations among `options`, checked."""
    said = {k: checked(options[k], bool, k) for k in OPTIONS if options.get(k) is not None}
    if "deterministic" in said:
        stochastic = not said.pop("deterministic")
        if said.setdefault("stochastic", stochastic) != stochastic:
            raise ValueError("stochastic and deterministic contradict each other; give one")
    return said


def undeclared(thing: Any) -> tuple[Any, dict[str, bool]]:
    """The user's own object, and what has been declared of it."""
    if isinstance(thing, Declared):
        return thing.thing, dict(thing.said)
    if isinstance(thing, partial):
        return thing, undeclared(thing.func)[1]
    said: dict[str, bool] = {}
    methods = (getattr(thing, name, None) for name in ("__call__", "forward", "predict"))
    for place in (*methods, thing):
        mark = getattr(place, _MARK, None)
        said |= mark if isinstance(mark, dict) else {}
    return thing, said


def declare(
    policy: object = None,
    /,
    *,
    batched: bool | None = None,
    stochastic: bool | None = None,
    stateful: bool | None = None,
) -> Callable[..., Any]:
    """Say how a policy of your own is to be called and read. It also works as a decorator.

    Args:
        policy: A function, method, class, model or `torch.nn.Module`. A class is marked and
            returned; anything else is left as it is.
        batched: Whether it takes many observations at once, one in each row.
        stochastic: True if it chooses at random: a model's or module's distribution is then used
            in place of its likeliest action. False takes the highest entry of each row it returns.
        stateful: True if it has a memory. False if what it changes, such as a counter or a log,
            never affects its actions.

    Returns:
        The policy with its declaration, or a decorator if no policy was given.

    Raises:
        ValueError: If a declaration is neither a bool nor None.

    Example:
        >>> import qgym
        >>> @qgym.declare(batched=True)
        ... def shortest(obs):
        ...     return obs.argmin(axis=1)
        >>> round(qgym.evaluate("routing", shortest).cost, 3)
        10.444
    """
    said = read_declaration({"batched": batched, "stochastic": stochastic, "stateful": stateful})
    if policy is None:
        return partial(declare, **said)
    thing, before = undeclared(policy)
    if isinstance(thing, FunctionType):
        parts = thing.__code__, thing.__globals__, None, thing.__defaults__, thing.__closure__
        copy: Any = FunctionType(*parts)
        copy.__kwdefaults__ = thing.__kwdefaults__
        thing = update_wrapper(copy, thing)
    elif not isinstance(thing, type):
        return Declared(thing, before | said)
    setattr(thing, _MARK, before | said)
    return thing
