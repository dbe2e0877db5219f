"""Compiled sampling. A distribution reaches compiled code as an array: its kind, then numbers.

Changing the distribution therefore never recompiles.
"""

import math

import numpy as np

from qgym.base.compiler import compiled
from qgym.base.streams import below, exponential, normal, uniform

EXPONENTIAL, DETERMINISTIC, UNIFORM, GAMMA, LOGNORMAL, PARETO, EMPIRICAL, MIXTURE, COXIAN = range(9)


@compiled
def _gamma(shape: float, rng: np.ndarray, stream: int) -> float:
    """Marsaglia and Tsang's method, for scale 1."""
    boost = 1.0
    if shape < 1.0:
        boost = uniform(rng, stream) ** (1.0 / shape)
        shape += 1.0
    d = shape - 1.0 / 3.0
    while True:
        z = normal(rng, stream)
        v = (1.0 + z / math.sqrt(9.0 * d)) ** 3
        if v > 0.0 and -exponential(rng, stream) < 0.5 * z * z + d * (1.0 - v + math.log(v)):
            return boost * d * v


@compiled(inline=False)
def _draw_general(code: np.ndarray, rng: np.ndarray, stream: int) -> float:
    kind = code[0]
    if kind == DETERMINISTIC:
        return code[1]
    if kind == UNIFORM:
        return code[1] + code[2] * uniform(rng, stream)
    if kind == GAMMA:
        return code[2] * _gamma(code[1], rng, stream)
    if kind == LOGNORMAL:
        return math.exp(code[1] + code[2] * normal(rng, stream))
    if kind == PARETO:
        shape, minimum, kept, shift = code[1], code[2], code[3], code[4]
        return minimum * (1.0 - kept * uniform(rng, stream)) ** (-1.0 / shape) - shift
    count = int(code[1])
    if kind == EMPIRICAL:
        return code[2 + below(rng, stream, count)]
    # The rest list a mean and a probability for each phase.
    phase, last = 2, 2 * count
    if kind == MIXTURE:
        left = uniform(rng, stream) - code[phase + 1]
        while left > 0.0 and phase < last:
            phase += 2
            left -= code[phase + 1]
        return code[phase] * exponential(rng, stream)
    total = code[phase] * exponential(rng, stream)
    while phase < last and uniform(rng, stream) < code[phase + 1]:
        phase += 2
        total += code[phase] * exponential(rng, stream)
    return total


@compiled
def draw(code: np.ndarray, rng: np.ndarray, stream: int) -> float:
    """One sample of the distribution whose `code` this is. Padding after the code is ignored."""
    if code[0] == EXPONENTIAL:
        return code[1] * exponential(rng, stream)
    return _draw_general(code, rng, stream)


@compiled
def fill(code: np.ndarray, rng: np.ndarray, stream: int, samples: np.ndarray) -> None:
    for i in range(len(samples)):
        samples[i] = draw(code, rng, stream)


def stack_codes(codes: list[np.ndarray]) -> np.ndarray:
    """Several codes as the rows of one array, for a system with a distribution per class."""
    width = max(map(len, codes))
    return np.array([np.pad(code, (0, width - len(code))) for code in codes])
