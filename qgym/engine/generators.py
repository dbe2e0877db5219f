"""The random generators that a user's policy may draw from, each read, set and seeded alike."""

import pickle
import random
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qgym.engine.policy import Rule


class Generator(NamedTuple):
    """`read` gives a state that compares with ==, and that `write` puts back."""

    read: Callable[[], Any]
    write: Callable[[Any], Any]
    seed: Callable[[int], Any]


def as_generator(thing: Any) -> Generator | None:
    """The generator that `thing` is or owns, if any."""
    kind, torch = type(thing), sys.modules.get("torch")
    if issubclass(kind, np.random.Generator):
        return _bits(thing.bit_generator)
    if issubclass(kind, np.random.BitGenerator):
        return _bits(thing)
    if issubclass(kind, np.random.RandomState):
        return _legacy(thing)
    if issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
        return Generator(thing.getstate, thing.setstate, thing.seed)
    if issubclass(kind, Rule):
        return _streams(thing)
    if torch is not None and issubclass(kind, torch.Generator):
        return Generator(
            lambda: thing.get_state().numpy().tobytes(),
            lambda state: thing.set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8)),
            thing.manual_seed,
        )
    return None


def global_generators() -> list[Any]:
    """The objects behind `random.random`, `np.random.random` and `torch.rand`."""
    functions: list[Any] = [random.getstate, np.random.get_state]
    found = [function.__self__ for function in functions]
    return [*found, sys.modules["torch"].default_generator] if "torch" in sys.modules else found


def _bits(bits: Any) -> Generator:
    return Generator(
        lambda: pickle.dumps(bits.state),
        lambda state: setattr(bits, "state", pickle.loads(state)),
        lambda seed: setattr(bits, "state", type(bits)(seed).state),
    )


def _legacy(source: Any) -> Generator:
    def seed(number: int) -> None:
        bits = type(source._bit_generator)
        if bits is np.random.MT19937:
            source.seed(number)
        else:
            source.set_state(np.random.RandomState(bits(number)).get_state(legacy=False))

    return Generator(
        lambda: pickle.dumps(source.get_state(legacy=False)),
        lambda state: source.set_state(pickle.loads(state)),
        seed,
    )


def _streams(rule: Rule) -> Generator:
    def write(state: bytes) -> None:
        rule.rng.flat[:] = np.frombuffer(state, np.uint64)

    def seed(number: int) -> None:
        rule.rng.flat[:] = np.random.SeedSequence(number).generate_state(rule.rng.size, np.uint64)

    return Generator(lambda: rule.rng.tobytes(), write, seed)
