import os
import pickle
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

import qgym
from qgym.base.compiler import bind, compiled, pack
from qgym.base.streams import exponential, seed_streams
from qgym.engine import simulate

PARTS = """
import numpy as np
from qgym.base.compiler import compiled

@compiled(inline=False)
def shared(p):
    if p.x < 0:
        raise ValueError("negative")
    return p.x * len(p.row)

@compiled(allocates=True)
def repeated(p):
    print("called")
    return np.full(2, shared(p))

@compiled(allocates=True)
def total(p):
    return repeated(p).sum()
"""
MAIN = """
import sys
import parts
from qgym.base.compiler import pack

for name in sys.argv[1:]:
    kernel = getattr(parts, name)
    print(kernel(pack(x=2.0, row=[1, 2, 3])))
    try:
        kernel(pack(x=-1.0, row=[1]))
    except ValueError as error:
        print(error)
print("compiled", *(n for n in ("shared", "repeated", "total")
                    if getattr(parts, n).routines.stats.cache_misses))
"""


def test_processes_build_on_each_others_routines(tmp_path):
    (tmp_path / "parts.py").write_text(PARTS)
    (tmp_path / "main.py").write_text(MAIN)

    def run(*names):
        variables = {**os.environ, "QGYM_CACHE": str(tmp_path / "cache")}
        command = [sys.executable, "-B", tmp_path / "main.py", *names]
        return subprocess.check_output(command, env=variables, text=True).splitlines()

    repeated = ["called", "[6. 6.]", "called", "negative"]
    total = ["called", "12.0", "called", "negative"]
    assert run("repeated") == [*repeated, "compiled shared repeated"]
    # The routine comes from the cache first, and then the wrapper that returns its array.
    assert run("total", "repeated") == [*total, *repeated, "compiled total"]
    # An entry holds all that it calls, so it outlives the others when the folder is pruned.
    for entry in (tmp_path / "cache").glob("*/*"):
        if not entry.name.startswith("total"):
            entry.unlink()
    assert run("total") == [*total, "compiled"]


CHAIN = """
import sys
from qgym.base.compiler import compiled

@compiled(inline=False)
def inner(x):
    return x + 1.0

@compiled(inline=False)
def middle(x):
    return {}

@compiled
def unrelated(x):
    return x

@compiled
def first(x):
    return middle(x)

@compiled
def second(x):
    return 10.0 * middle(x)

@compiled
def both(x):
    return first(x) + second(x)

print(*(globals()[name](6.0) for name in sys.argv[1:]))
"""


# Numba numbers its symbols in the order of compiling, and puts a helper for `%` beside its user.
@pytest.mark.parametrize("body", ["inner(x) % 4.0", "inner(x) - 4.0"])
@pytest.mark.parametrize("order", [["second"], ["inner", "second"]], ids="-".join)
def test_processes_may_compile_the_same_kernels_at_once(body, order, tmp_path):
    (tmp_path / "chain.py").write_text(CHAIN.format(body))

    def run(cache, *names):
        variables = {**os.environ, "QGYM_CACHE": str(tmp_path / cache)}
        command = [sys.executable, "-B", tmp_path / "chain.py", *names]
        return subprocess.check_output(command, env=variables, text=True).split()

    run("shared", "unrelated", "first")
    run("other", *order)
    shutil.copytree(tmp_path / "other", tmp_path / "shared", dirs_exist_ok=True)
    assert run("shared", "first", "second", "both") == ["3.0", "30.0", "33.0"]
    assert run("shared", "both") == ["33.0"]


def test_numbas_own_functions_can_call_a_kernel_and_the_code_that_it_shares():
    @numba.njit
    def draws(rng):
        return [exponential(rng, 0) for _ in range(2000)]

    # About one draw in 45 leaves the ziggurat's quick path for a function that is not inlined.
    rng = seed_streams(1)
    assert draws(seed_streams(1)) == [exponential(rng, 0) for _ in range(2000)]


@compiled(allocates=True)
def tail(values):
    return values[1:]


@compiled(allocates=True)
def sum_of_tail(values):
    return tail(values).sum()


@compiled(allocates=True)
def sum_of_new_tail(count):
    return sum_of_tail(np.arange(count) * 1.0)


def test_references_stay_counted_wherever_an_array_is_made_or_returned():
    values = np.arange(4.0)
    before = sys.getrefcount(values)
    assert (sum_of_tail(values), sum_of_new_tail(4)) == (6, 6)
    assert sys.getrefcount(values) == before
    view = tail(values)
    assert sys.getrefcount(values) == before + 1
    del view
    assert sys.getrefcount(values) == before
    code = [
        str(kernel.routines.result_for((numba.typeof(argument),)).library._final_module)
        for kernel, argument in [(tail, values), (sum_of_tail, values), (sum_of_new_tail, 4)]
    ]
    assert ["NRT_" in text for text in code] == [True, False, True]


@compiled
def is_even(n):
    return True if n == 0 else is_odd(n - 1)


@compiled
def is_odd(n):
    return False if n == 0 else is_even(n - 1)


def test_kernels_may_call_each_other():
    assert [is_even(7), is_even(8), is_odd(7)] == [False, True, True]


@compiled
def weighted_sum(values, p, scale):
    total = 0.0
    for i in range(p.count):
        total += values[i] * p.weights[i]
    return total * scale


def test_a_specialised_kernel_takes_other_values_but_refuses_other_sizes():
    p = pack(count=2, weights=[1.0, 10.0, 100.0])
    fixed = bind(weighted_sum, np.ones(3), p, 1, fixed=2)
    assert fixed(np.arange(3.0), p._replace(weights=np.full(3, 2.0)), 5) == 10
    for values, other in [(np.ones(4), p), (np.ones(3), p._replace(count=3))]:
        with pytest.raises(ValueError, match="other sizes"):
            fixed(values, other, 1)
    assert weighted_sum(np.ones(4), p._replace(count=3), 1) == 111
    assert pickle.loads(pickle.dumps(weighted_sum))(np.ones(3), p, 1) == 11


@pytest.mark.parametrize("env", ["routing", {"name": "dispatch", "servers": 3, "load": 0.98}])
def test_a_long_run_gives_the_same_bits_as_the_general_loop(env, monkeypatch):
    rule, run = qgym.make_policy("jsq", env), simulate.Run(jobs=50_000)
    used = simulate.simulated_policy(rule)
    variants = simulate.looping(used.system.dynamics, used.choose).variants
    variants.clear()
    general = simulate.simulate(rule, run)
    assert not variants
    monkeypatch.setattr(simulate, "SPECIALISED_FROM", 1)
    specialised = simulate.simulate(rule, run)
    assert variants
    assert specialised.totals.tobytes() == general.totals.tobytes()
    assert specialised.congestion.tobytes() == general.congestion.tobytes()
