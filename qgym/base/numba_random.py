"""Seeding of the generators behind `np.random` and `random` in compiled code.

Numba keeps one Mersenne Twister for each of the two modules in each thread, apart from Python's.
They are named "np" and "py".
"""

# Numba's type stubs leave out what is used here.
# mypy: disable-error-code="attr-defined"

import ctypes
import random
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numba import _helperlib, typeof, types
from numba.core import cgutils
from numba.core.errors import NumbaError
from numba.cpython.randomimpl import get_state_ptr
from numba.extending import intrinsic

from qgym.base.compiler import Constants, Kernel, compiled, numba_random_state
from qgym.base.streams import SPARE, uniform

# Numba's state in 32-bit words: the index, 624 words, `has_gauss`, and the cached normal variate.
_INDEX, _HAS_GAUSS, _STATE_WORDS = 0, 625, 628
_BLOCK_WORDS = 624


def find_generators(kernel: Any, *arguments: Any) -> frozenset[str]:
    """The generators that the kernel or its helpers can draw from, on any branch."""
    return _find_in_routine(kernel, tuple(map(typeof, arguments)))


@cache
def _find_in_routine(kernel: Any, argument_types: tuple[Any, ...]) -> frozenset[str]:
    try:
        module = kernel.routines.result_for(argument_types).library._final_module
    except (AttributeError, NumbaError):
        # The JIT is disabled, or the first call will report the compilation error.
        return frozenset()
    symbols = {function.name for function in module.functions}
    return frozenset(name for name in ("np", "py") if f"numba_get_{name}_random_state" in symbols)


@contextmanager
def isolate_numba_generators(seed: int | None = None, *branch: int) -> Iterator[None]:
    """Seed this thread's compiled generators if `seed` is given, and restore them on exit."""
    addresses = _helperlib.rnd_get_np_state_ptr(), _helperlib.rnd_get_py_state_ptr()
    states = [ctypes.string_at(address, 4 * _STATE_WORDS) for address in addresses]
    if seed is not None:
        numba_random_state(int(np.random.SeedSequence(seed, spawn_key=branch).generate_state(1)[0]))
    try:
        yield
    finally:
        for address, state in zip(addresses, states, strict=True):
            ctypes.memmove(address, state, len(state))


@contextmanager
def isolate_all_generators(seed: int) -> Iterator[None]:
    """`isolate_numba_generators`, and the same for the interpreter's `np.random` and `random`."""
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
    np.random.seed(seed)
    random.seed(seed)
    try:
        with isolate_numba_generators(seed):
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


@intrinsic
def _get_state_words(typing_context: Any, is_numpy: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [get_state_ptr(context, builder, name) for name in ("np", "py")]
        pointer = builder.select(arguments[0], *pointers)
        return builder.bitcast(pointer, context.get_value_type(signature.return_type))

    return types.CPointer(types.uint32)(types.boolean), generate


@intrinsic
def _allocate_state_words(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.uint32), _STATE_WORDS)

    return types.CPointer(types.uint32)(), generate


@compiled(inline=False)
def _fill_state(words: Any, key: np.uint64) -> None:
    """Write a block of SplitMix64 outputs, which the Mersenne Twister then serves in order."""
    for pair in range(_BLOCK_WORDS // 2):
        key += np.uint64(0x9E3779B97F4A7C15)
        bits = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        words[1 + 2 * pair], words[2 + 2 * pair] = np.uint32(bits), np.uint32(bits >> np.uint64(32))
    words[_INDEX] = words[_HAS_GAUSS] = 0


def wrap_step_with_generator(step: Kernel, generator: str) -> Kernel:
    """A system's `step`, with one generator seeded from the SPARE stream and restored after it.

    The stream advances only if the step drew, so calls that do nothing leave no trace.
    """
    is_numpy = generator == "np"

    @compiled
    def seeded_step(
        state: np.ndarray, action: int, p: Constants, rng: np.ndarray, totals: np.ndarray
    ) -> int:
        words: Any = _get_state_words(is_numpy)  # type: ignore[call-arg]
        saved_words: Any = _allocate_state_words()  # type: ignore[call-arg]
        for i in range(_STATE_WORDS):
            saved_words[i] = words[i]
        _fill_state(words, rng[SPARE, 0] + rng[SPARE, 1 + is_numpy])
        status = step(state, action, p, rng, totals)
        if words[_INDEX]:
            uniform(rng, SPARE)
        for i in range(_STATE_WORDS):
            words[i] = saved_words[i]
        return status

    return seeded_step
