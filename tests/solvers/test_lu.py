"""Sparse LU, on the caller's thread and on one of its own."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from qgym.solvers import lu
from qgym.solvers.direct import ConvergenceError, factorised

REPEATED = """
from pathlib import Path

from scipy import sparse

from qgym.solvers import lu
from qgym.solvers.direct import factorised

lu._BRIEF = {brief}

def resident():
    return int(Path("/proc/self/statm").read_text().split()[1])

line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
grid = sparse.csr_array(sparse.kronsum(line, line))
factorised(grid)
before = resident()
for _ in range(20):
    factorised(grid)
dropped = resident()
kept = [factorised(grid) for _ in range(20)]
print((dropped - before) / (resident() - before))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("brief", [0, 1e10])
def test_dropped_factors_give_their_memory_back(brief):
    command = [sys.executable, "-c", REPEATED.format(brief=brief)]
    # Each thread's own heap would keep some freed memory.
    variables = {**os.environ, "MALLOC_ARENA_MAX": "1"}
    # With a leak, the dropped factors take about as much as the kept ones, which gives 0.5.
    assert float(subprocess.check_output(command, env=variables, text=True)) < 0.2


@pytest.mark.parametrize("brief", [0, 1e10])
def test_factors_solve_both_ways_or_say_that_the_matrix_is_singular(brief, monkeypatch):
    monkeypatch.setattr(lu, "_BRIEF", brief)
    rng = np.random.default_rng(0)
    # With no diagonal to speak of, both the rows and the columns are permuted.
    dense = rng.normal(size=(60, 60)) * (rng.random((60, 60)) < 0.2)
    b, factors = rng.normal(size=60), factorised(sparse.csr_array(dense))
    assert factors.solve(b) == pytest.approx(np.linalg.solve(dense, b))
    assert factors.solve(b, "T") == pytest.approx(np.linalg.solve(dense.T, b))
    dense[7] = 0
    with pytest.raises(ConvergenceError, match="singular"):
        factorised(sparse.csr_array(dense))
