"""Sparse LU that Ctrl-C can interrupt, and that gives its memory back.

A long factorisation runs on a thread of its own. SciPy frees SuperLU's memory only on the thread
that took it, so the factors are copied out there, and are then applied by the code here.
"""

from typing import Any

import numpy as np
from scipy import sparse

from qgym.base.compiler import compiled
from qgym.base.progress import interruptibly
from qgym.solvers.blocks import unsigned

# The rows times the squared bandwidth, up to which a factorisation takes a second or so.
_BRIEF = 1e10


@compiled
def _substitute(triangle: Any, x: np.ndarray, downwards: bool, transposed: bool) -> None:
    """Solve with a triangle that is stored by columns, or with its transpose."""
    first, rows, entries, diagonal = triangle
    for n in range(len(x)):
        j = np.uint64(n if downwards else len(x) - 1 - n)
        own = x[j] if transposed else x[j] / diagonal[j]
        for k in range(first[j], first[j + np.uint64(1)]):
            if not transposed:
                x[rows[k]] -= entries[k] * own
            elif rows[k] != j:
                own -= entries[k] * x[rows[k]]
        x[j] = own / diagonal[j] if transposed else own


class _CopiedFactors:
    def __init__(self, lu: Any) -> None:
        self._rows, self._columns = lu.perm_r.copy(), lu.perm_c.copy()
        self._triangles = [
            (unsigned(part.indptr), unsigned(part.indices), part.data, part.diagonal())
            for part in (lu.L, lu.U)
        ]

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        transposed = trans == "T"
        way = -1 if transposed else 1
        (before, after), x = (self._rows, self._columns)[::way], np.empty(len(b))
        x[before] = b
        for triangle, downwards in zip(self._triangles[::way], (True, False), strict=True):
            _substitute(triangle, x, downwards, transposed)
        return x[after]  # type: ignore[no-any-return]


def lu_factors(matrix: sparse.csr_array, **options: Any) -> Any:
    """An object with SuperLU's `solve(b, trans)`, for a vector b. The options are `splu`'s."""
    from scipy.sparse.linalg import splu

    columns, size = matrix.tocsc(), matrix.shape[0]
    if size**3 > _BRIEF:
        offsets = columns.indices - np.repeat(np.arange(size), np.diff(columns.indptr))
        if size * float(np.abs(offsets).max(initial=0)) ** 2 > _BRIEF:
            del offsets
            return interruptibly(lambda: _CopiedFactors(splu(columns, **options)))
    return splu(columns, **options)
