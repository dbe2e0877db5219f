"""Independent random streams for compiled code (Blackman and Vigna's xoshiro256++).

A simulation owns one stream per purpose. Arrivals and sizes then stay the same when a policy
draws numbers of its own, which is what common random numbers need.
"""

import math

import numpy as np

from qgym.base.compiler import compiled

ARRIVALS, SIZES, EVENTS, CLOCKS, POLICY, SPARE = range(6)
_STREAMS = 6


def seed_streams(seed: int | None, *branch: int) -> np.ndarray:
    """The streams of one simulation. Different branches of one seed are independent."""
    words = np.random.SeedSequence(seed, spawn_key=branch).generate_state(4 * _STREAMS, np.uint64)
    return words.reshape(_STREAMS, 4)


@compiled
def _rotate(word: np.uint64, bits: np.uint64) -> np.uint64:
    return (word << bits) | (word >> (np.uint64(64) - bits))


@compiled
def _bits(rng: np.ndarray, stream: int) -> np.uint64:
    a, b, c, d = rng[stream, 0], rng[stream, 1], rng[stream, 2], rng[stream, 3]
    result = _rotate(a + d, np.uint64(23)) + a
    c ^= a
    d ^= b
    rng[stream, 0] = a ^ d
    rng[stream, 1] = b ^ c
    rng[stream, 2] = c ^ (b << np.uint64(17))
    rng[stream, 3] = _rotate(d, np.uint64(45))
    return result


@compiled
def uniform(rng: np.ndarray, stream: int) -> float:
    """Uniform on the open interval (0, 1)."""
    return (float(np.int64(_bits(rng, stream) >> np.uint64(12))) + 0.5) * 2.0**-52


@compiled
def below(rng: np.ndarray, stream: int, count: int) -> int:
    """Uniform on 0, ..., count - 1."""
    return int(uniform(rng, stream) * count)


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """Right edges and heights of 256 layers of equal area under exp(-x) (Marsaglia and Tsang)."""
    tail = 7.69711747013104972
    area = (tail + 1) * math.exp(-tail)
    edges = [tail + 1, tail]
    for _ in range(254):
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    edges.append(0.0)
    return np.array(edges), np.array([math.exp(-edge) for edge in edges])


_EDGES, _HEIGHTS = _ziggurat()


@compiled(inline=False)
def _exponential_fringe(rng: np.ndarray, stream: int, layer: int, x: float) -> float:
    if layer == 0:
        return _EDGES[1] - math.log(uniform(rng, stream))
    height = _HEIGHTS[layer] + uniform(rng, stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
    return x if height < math.exp(-x) else -math.log(uniform(rng, stream))


@compiled
def exponential(rng: np.ndarray, stream: int) -> float:
    """Exponential with mean 1."""
    word = _bits(rng, stream)
    layer = word & np.uint64(255)
    x = (float(np.int64(word >> np.uint64(12))) + 0.5) * 2.0**-52 * _EDGES[layer]
    if x < _EDGES[layer + np.uint64(1)]:
        return x
    return _exponential_fringe(rng, stream, layer, x)


@compiled
def normal(rng: np.ndarray, stream: int) -> float:
    """Standard normal."""
    radius = math.sqrt(2.0 * exponential(rng, stream))
    return radius * math.cos(2.0 * math.pi * uniform(rng, stream))


@compiled
def weighted(rng: np.ndarray, stream: int, weights: np.ndarray) -> int:
    """An index drawn in proportion to `weights`, or -1 if none is positive."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    left = uniform(rng, stream) * total
    last = -1
    for i in range(len(weights)):
        if weights[i] > 0.0:
            last = i
            left -= weights[i]
            if left < 0.0:
                break
    return last
