"""Users' functions, one for each kind of object that compiled code can reach.

`edit(n)` changes every object so that every function returns n. As a program, this prints what
the functions return after each of the edits that its arguments name.
"""

import ctypes
import enum
import json
import sys
from collections import namedtuple
from types import ModuleType

import numba
import numpy as np
from numba.experimental import jitclass
from numba.extending import overload, overload_method, register_jitable

from qgym.base.compiler import as_kernel

N = 0
TABLE = np.zeros(2)
RECORDS = np.zeros(1, [("a", "f8"), ("b", "f8")])
numpy_settings, inner = ModuleType("numpy_settings"), ModuleType("elsewhere")
numpy_settings.alias = inner
inner.outer = numpy_settings


def edit(n):
    global N, WORD, MAYBE, NESTED, Pair, PAIR, Price, MEMBER, RECORD_TYPE, ROUND, POINTER
    N = TABLE[1] = RECORDS["b"] = numpy_settings.n = inner.deep = inner.passed = inner.named = n
    WORD, MAYBE, NESTED = "x" * n, None if n == 1 else 0, (0.5, (n, 0))
    Pair = namedtuple("Pair", "a b" if n == 1 else "b a")
    PAIR = Pair(1, 2)
    Price = enum.IntEnum("Price", {"HOLDING": n})
    MEMBER = Price.HOLDING
    RECORD_TYPE = np.dtype(f"i{n}")
    ROUND = np.floor if n == 1 else np.ceil
    POINTER = ctypes.CFUNCTYPE(ctypes.c_double)(lambda: n)
    cell.__closure__[0].cell_contents = n
    with_default.py_func.__defaults__ = (n,)
    rewritten.py_func.__code__ = (lambda: 1).__code__ if n == 1 else (lambda: 2).__code__
    declared.locals["x"] = numba.int64 if n == 1 else numba.float64


def closing_over(value):
    return lambda: value


def reading(module):
    return lambda: module.deep


cell = closing_over(0)
with_default = numba.njit(lambda k=0: k)
rewritten = numba.njit(lambda: 0)
helper = inner.helper = numba.njit(lambda: N)
second_helper = numba.njit(lambda: helper())
numba_cached = numba.njit(cache=True)(lambda: N + 0)
# Only its signature drops the half.
signed = numba.njit("int64(float64)")(lambda x: N + x)
given_module = numba.njit(lambda module: module.passed)
vectorised = numba.vectorize(lambda x: x + N)
signed_vectorised = numba.vectorize(["int64(float64)"])(lambda x: x + N)
jitable = register_jitable(lambda: helper())
callback = numba.cfunc("float64()")(lambda: N)


@numba.njit
def declared():
    x = TABLE[0] + 1.5
    return np.ceil(x)


@numba.njit
def recursive(k):
    return N if k == 0 else recursive(k - 1)


@numba.njit
def even(k):
    if k == 0:
        return N
    return odd(k - 1)


@numba.njit
def odd(k):
    if k == 0:
        return -1
    return even(k - 1)


@numba.guvectorize(["void(float64[:], float64[:])"], "(n)->(n)")
def generalised(x, out):
    out[0] = N


def stub():
    raise NotImplementedError


@overload(stub)
def _():
    return lambda: helper()


@overload_method(numba.types.Float, "plus_n")
def _(x):
    return lambda x: x + N


@jitclass([("x", numba.int64)])
class Box:
    def __init__(self):
        self.x = 0

    @property
    def y(self):
        return self.x + N


def in_python():
    return N


def through_objmode():
    with numba.objmode(x="int64"):
        x = in_python()
    return x


def through_gufunc():
    out = np.empty(2)
    generalised(TABLE, out)
    return out[0]


KEPT = {
    "number": lambda: N,
    "string": lambda: len(WORD),
    "none": lambda: 1 if MAYBE is None else 2,
    "tuple": lambda: NESTED[1][0],
    "array": lambda: TABLE[1],
    "structured array": lambda: RECORDS[0].b,
    "dtype": lambda: TABLE.view(RECORD_TYPE).itemsize,
    "namedtuple": lambda: PAIR.a,
    "namedtuple class": lambda: Pair(1, 2).a,
    "enum": lambda: Price.HOLDING.value,
    "enum member": lambda: MEMBER.value,
    "cell": cell,
    "default": lambda: with_default(),
    "module": lambda: numpy_settings.n,
    "module in a module": lambda: numpy_settings.alias.outer.alias.deep,
    "module in a cell": reading(inner),
    "module as an argument": lambda: given_module(inner),
    "module by getattr": lambda: getattr(inner, "named"),  # noqa: B009
    "numpy alias": lambda: ROUND(1.5),
    "compiled": helper,
    "helper's helper": lambda: second_helper(),
    "helper in a module": lambda: inner.helper(),
    "helper's code": lambda: rewritten(),
    "helper cached by numba": lambda: numba_cached(),
    "helper with a signature": lambda: signed(0.5),
    "helper with locals": lambda: declared(),
    "vectorize": lambda: vectorised(0),
    "vectorize with a signature": lambda: signed_vectorised(0.5),
    "guvectorize": through_gufunc,
    "register_jitable": lambda: jitable(),
}
NEVER_KEPT = {
    "recursion": lambda: recursive(3),
    "mutual recursion": lambda: even(2),
    "overload": lambda: stub(),
    "overload_method": lambda: (0.0).plus_n(),
    "jitclass": lambda: Box().y,
    "cfunc": lambda: callback(),
    "ctypes": lambda: POINTER(),
    "objmode": through_objmode,
}


def answers():
    """For each kind, the answer and whether it came from the disk."""
    found = {}
    for kind, function in (KEPT | NEVER_KEPT).items():
        kernel = as_kernel(function)
        found[kind] = [float(kernel()), bool(kernel.stats.cache_hits)]
    return found


if __name__ == "__main__":
    # The user's own calls freeze the first value into their helpers.
    helper(), second_helper(), numba_cached(), vectorised(0)
    for argument in sys.argv[1:]:
        edit(int(argument))
        print(json.dumps(answers()))
