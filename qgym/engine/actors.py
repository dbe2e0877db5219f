"""How a user's function or model is called, and how what it returns is read.

An actor turns rows of observations into an action for each row, or a probability for each action.
Memory that is passed in and out, such as an LSTM's, is its `state`, which is None when an episode
starts. Memory inside the user's objects is found through `roots`.
"""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qgym.engine.policy import BadActionError, read_actions
from qgym.engine.scaling import Scaling

MASK_NAMES = ("mask", "masks", "action_mask", "action_masks")
# Single precision sums a few hundred probabilities to within this.
ROUNDING = 1e-4


class Layout(NamedTuple):
    """Whether one call takes all the rows, and the index that gives them the shape it expects."""

    batched: bool
    axes: tuple[Any, ...] = ()


ROWS, ONE_ROW, VECTOR = Layout(True), Layout(False), Layout(False, (0,))


def parameters_of(function: Any) -> list[inspect.Parameter]:
    """The parameters after the observation."""
    try:
        found = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    return found if found and found[0].kind is found[0].VAR_POSITIONAL else found[1:]


def is_required(parameter: inspect.Parameter) -> bool:
    variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not variadic


def mask_parameter(parameters: list[inspect.Parameter]) -> inspect.Parameter | None:
    """The one that takes the mask: the first that is required, or else one named so."""
    required = [p for p in parameters if is_required(p)]
    named = [p for p in parameters if p.name in MASK_NAMES and p.default is None]
    return next(iter(required + named), None)


def owner_of(thing: Any) -> Any:
    """The object that a method, or a partial call of one, belongs to."""
    while isinstance(thing, partial):
        thing = thing.func
    return thing.__self__ if inspect.ismethod(thing) else thing


def is_a(thing: Any, package: str, name: str) -> bool:
    """`isinstance` for a class of a library that need not be imported."""
    bases = type(thing).__mro__
    return any(b.__name__ == name and b.__module__.startswith(package) for b in bases)


def as_numbers(answer: Any) -> np.ndarray:
    """A new array from numbers, a tensor or a categorical distribution."""
    answer = getattr(answer, "probs", answer)
    if hasattr(answer, "detach"):
        try:
            answer = answer.numpy(force=True)
        except TypeError:
            # NumPy lacks some of torch's floating types.
            answer = answer.detach().cpu().double().numpy()
    try:
        return np.array(answer)
    except ValueError:
        raise BadActionError("expected an action, or a probability for each action") from None


class Actor:
    """`said` holds the user's declarations, and `count` is the number of actions."""

    # The layouts that it may expect, the likeliest first. Probing chooses among them.
    layouts: tuple[Layout, ...] = (ROWS, VECTOR, ONE_ROW)
    # Whether it was trained where a masked action counts as the first allowed one.
    forgiven = False
    # Whether rows that are no probabilities are logits or action values.
    gives_scores = False
    incomplete = False
    # How the observations were scaled in the environment that it was made for.
    scaling: Scaling | None = None

    def __init__(self, thing: Any, count: int, said: Mapping[str, bool]) -> None:
        self.thing, self.count, self.said = thing, count, dict(said)
        self.notes: list[str] = []
        if "batched" in said:
            self.layouts = tuple(x for x in self.layouts if x.batched == said["batched"])
        self.layout = self.layouts[0]
        # How rows are read. The first ones settle it, so that it cannot differ from state to state.
        self.reading: str | None = None

    @property
    def roots(self) -> list[Any]:
        return [self.thing]

    @property
    def shows_masks(self) -> bool:
        """Whether the user's code may get the masks, and so may write to them."""
        return True

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def call(self, obs: np.ndarray, masks: np.ndarray, state: Any) -> tuple[Any, Any]:
        """One call of the user's code, on arrays in its layout: its answer and the next state."""
        raise NotImplementedError

    def reset(self) -> None:
        """Tell the user's object that an episode starts, if it wants to know."""
        reset = getattr(owner_of(self.thing), "reset", None)
        if callable(reset):
            try:
                inspect.signature(reset).bind()
            except TypeError:
                return self.note("its reset() takes arguments, so it was not called")
            except ValueError:
                pass
            reset()

    def networks(self) -> list[Any]:
        """The torch modules to run in evaluation mode."""
        owner = owner_of(self.thing)
        return [owner] if is_a(owner, "torch", "Module") else []

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        with ExitStack() as stack:
            for network in self.networks():
                for module in network.modules():
                    stack.callback(setattr, module, "training", module.training)
                network.eval()
            yield

    def step(self, obs: np.ndarray, masks: np.ndarray, state: Any) -> tuple[np.ndarray, Any]:
        """An action or a row of probabilities for each row, and the next state."""
        answer, state = self.answers(obs, masks, state)
        return self._read(answer, masks), state

    def _read(self, answer: np.ndarray, masks: np.ndarray) -> np.ndarray:
        if answer.ndim == 2:
            return self._read_rows(answer, masks)
        if answer.dtype != np.int64 or self.forgiven:
            answer = read_actions(answer, *masks.shape)
        if self.forgiven and not masks.all():
            answer = np.where(masks[np.arange(len(masks)), answer], answer, masks.argmax(axis=1))
        return answer

    def answers(self, obs: np.ndarray, masks: np.ndarray, state: Any) -> tuple[np.ndarray, Any]:
        """What the user's code returns, as one number or one row for each observation."""
        return self._answers(obs if self.scaling is None else self.scaling(obs), masks, state)

    def _answers(self, obs: np.ndarray, masks: np.ndarray, state: Any) -> tuple[np.ndarray, Any]:
        axes = self.layout.axes
        if self.layout.batched:
            answer, state = self.call(obs[axes], masks[axes], state)
            return self._shaped(answer, len(masks)), state
        found, states = [], []
        for row, old in enumerate(state or [None] * len(masks)):
            answer, new = self.call(obs[row, None][axes], masks[row, None][axes], old)
            found.append(self._shaped(answer, 1)[0])
            states.append(new)
        return self._joined(found), None if all(s is None for s in states) else states

    def _shaped(self, answer: Any, rows: int) -> np.ndarray:
        if type(answer) is np.ndarray and answer.shape == (rows,):
            return answer
        if isinstance(answer, tuple):
            answer = self._pick(answer, rows)
        array = as_numbers(answer)
        if array.shape == (rows, self.count) and self.count > 1 and array.dtype.kind == "f":
            return array
        long = [n for n in array.shape if n != 1]
        if long == [rows] * (rows > 1) and (self.count > 1 or not array.all()):
            return array.reshape(rows)
        if long == [n for n in (rows, self.count) if n != 1] and array.dtype.kind in "biuf":
            return array.reshape(rows, self.count)
        raise BadActionError(
            f"expected {rows} action(s), each a single number or {self.count} probabilities: "
            f"{array.shape}" + "; a batched policy answers for each row" * self.layout.batched
        )

    def _pick(self, answer: tuple[Any, ...], rows: int) -> Any:
        """The part of a tuple that holds the decision, beside values, states and the like."""
        if len(answer) in (self.count, rows) and all(np.isscalar(part) for part in answer):
            return answer
        for part in answer:
            if part is not None and not isinstance(part, tuple | dict):
                array = as_numbers(part)
                if array.dtype.kind in "biu" or array.size == rows * self.count:
                    return array
        return answer[0] if answer else None

    def _joined(self, found: list[Any]) -> np.ndarray:
        """One array from each row's answer, where some may be actions and some probabilities."""
        try:
            return np.array(found)
        except ValueError:
            certain = np.eye(self.count)
            return np.array(
                [x if np.ndim(x) else certain[read_actions([x], 1, self.count)[0]] for x in found]
            )

    def _read_rows(self, rows: np.ndarray, masks: np.ndarray) -> np.ndarray:
        rows = rows.astype(float, copy=False)
        if np.isnan(rows).any():
            raise BadActionError("it returned NaN")
        self.settle(rows)
        if self.reading == "probabilities":
            return self._allowed_part(rows, masks)
        # The floor puts an allowed action of -inf above the masked ones.
        rows = np.maximum(rows, -1e300)
        rows[~masks] = -np.inf
        if self.reading == "highest":
            return rows.argmax(axis=1)
        weights = np.exp(rows - rows.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def settle(self, rows: np.ndarray) -> None:
        """Decide how rows are read, unless earlier ones have."""
        self.reading = self.reading or self._reading_of(rows)

    def _reading_of(self, rows: np.ndarray) -> str:
        stochastic = self.said.get("stochastic")
        if stochastic is False:
            return "highest"
        if not (self.gives_scores and _improper(rows).any()):
            return "probabilities"
        if stochastic:
            self.note("its outputs were read as logits, and actions drawn from their softmax")
            return "softmax"
        self.note(
            "its outputs were read as logits or action values, and the highest allowed one taken; "
            "to draw from their softmax, declare stochastic=True"
        )
        return "highest"

    def _allowed_part(self, rows: np.ndarray, masks: np.ndarray) -> np.ndarray:
        for row in rows[_improper(rows)][:1]:
            raise BadActionError(
                f"{row.round(6).tolist()} are no probabilities, which are at least 0 and sum to 1; "
                "to take the highest entry, declare stochastic=False"
            )
        if self.gives_scores and "stochastic" not in self.said and (rows.max(axis=1) < 1).any():
            self.note(
                "its outputs were read as probabilities, and actions drawn from them; "
                "to take the likeliest, declare stochastic=False"
            )
        if not masks.all() and rows[~masks].any():
            kept = rows * masks
            if self.forgiven:
                kept[np.arange(len(rows)), masks.argmax(axis=1)] += (rows - kept).sum(axis=1)
            elif rows[~masks].max() > 1e-9:
                self.note(RENORMALISED)
            # A row with nothing left stays as it is, and is refused for its masked action.
            rows = np.where(kept.any(axis=1, keepdims=True), kept, rows)
        return rows / rows.sum(axis=1, keepdims=True)


RENORMALISED = "masked actions got no probability, and the others were scaled to sum to 1"


def _improper(rows: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (rows < 0).any(axis=1) | ~(abs(rows.sum(axis=1) - 1) <= ROUNDING)


class FunctionActor(Actor):
    """`f(obs)` or `f(obs, mask)`, on one observation unless it is declared batched."""

    def __init__(self, thing: Any, count: int, said: Mapping[str, bool]) -> None:
        self.layouts = (ROWS,) if said.get("batched") else (VECTOR,)
        super().__init__(thing, count, said)
        parameters = parameters_of(thing)
        mask = mask_parameter(parameters)
        self._masked = mask is not None
        in_place = mask is None or (mask is parameters[0] and mask.kind is not mask.KEYWORD_ONLY)
        self._keyword = None if mask is None or in_place else mask.name
        # A `*args` that is passed on may be hiding a function that needs the mask.
        self._unsure = mask is None and any(p.kind is p.VAR_POSITIONAL for p in parameters)

    @property
    def shows_masks(self) -> bool:
        return self._masked or self._unsure

    def call(self, obs: np.ndarray, masks: np.ndarray, state: Any) -> tuple[Any, Any]:
        if self._keyword:
            return self.thing(obs, **{self._keyword: masks}), None
        if self._unsure:
            self._unsure = False
            try:
                return self.thing(obs), None
            except (TypeError, IndexError, ValueError) as error:
                try:
                    answer = self.thing(obs, masks)
                except TypeError:
                    self._unsure = True
                    raise error from None
                self._masked = True
                return answer, None
        return self.thing(obs, masks) if self._masked else self.thing(obs), None

    def step(self, obs: np.ndarray, masks: np.ndarray, state: Any) -> tuple[np.ndarray, Any]:
        if not self.layout.batched or self._keyword or self._unsure or self.scaling is not None:
            return super().step(obs, masks, state)
        # The usual batched call goes straight through, since each layer costs as much as it does.
        answer = self.thing(obs, masks) if self._masked else self.thing(obs)
        if type(answer) is np.ndarray and answer.shape == (len(masks),):
            if answer.dtype is _INT64:
                return answer, None
            if answer.dtype.kind in "bi":
                return answer.astype(_INT64), None
        return self._read(self._shaped(answer, len(masks)), masks), None

    def _answers(self, obs: np.ndarray, masks: np.ndarray, state: Any) -> tuple[np.ndarray, Any]:
        if self.layout.batched or self._keyword or self._unsure:
            return super()._answers(obs, masks, state)
        given = map(self.thing, obs, masks) if self._masked else map(self.thing, obs)
        return self._joined(
            [x if type(x) in _WHOLE else self._shaped(x, 1)[0] for x in given]
        ), None


_INT64 = np.dtype(np.int64)
_WHOLE = frozenset({int, bool, np.int64, np.bool_})


class PredictActor(Actor):
    """A `predict` like Stable-Baselines3's, which may take any few of its keywords."""

    def __init__(self, thing: Any, count: int, said: Mapping[str, bool]) -> None:
        super().__init__(thing, count, said)
        parameters = parameters_of(thing)
        keywords = {"state", "episode_start", "deterministic"}
        mask = mask_parameter([p for p in parameters if p.name not in keywords])
        self._mask = "action_masks" if mask is None else mask.name
        self.forgiven = mask is None
        self._named = (keywords | {self._mask}) & {p.name for p in parameters}
        # What `**kwargs` is offered, until the callee refuses it.
        self._offered = set()
        if any(p.kind is p.VAR_KEYWORD for p in parameters):
            self._offered = (keywords | {self._mask}) - self._named
        if isinstance(thing, partial):
            self._named -= thing.keywords.keys()
            self._offered -= thing.keywords.keys()

    def call(self, obs: np.ndarray, masks: np.ndarray, state: Any) -> tuple[Any, Any]:
        options = {
            "state": state,
            "episode_start": np.full(len(masks) if masks.ndim > 1 else 1, state is None),
            "deterministic": not self.said.get("stochastic"),
            self._mask: masks,
        }
        while True:
            try:
                answer = self.thing(obs, **{k: options[k] for k in self._named | self._offered})
                break
            except TypeError as error:
                if not (refused := {name for name in self._offered if f"'{name}'" in str(error)}):
                    raise
                self._offered -= refused
        if not _has_state(answer):
            return answer, None
        return answer[0], answer[1] if "state" in self._named | self._offered else None


def _has_state(answer: Any) -> bool:
    """Whether `predict` returned (action, state), and not bare actions or probabilities."""
    if not (isinstance(answer, tuple | list) and len(answer) >= 2):
        return False
    if isinstance(answer, list):
        return answer[1] is None
    return not (isinstance(answer[0], float) and isinstance(answer[1], float | int))
