import os
import subprocess
import sys

import pytest

import qgym
from qgym.api import rehearsal
from qgym.base import disk_cache
from qgym.base.budget import budget_of
from qgym.base.compiler import compiled
from qgym.engine.run import Run

LATER = """
import qgym
from qgym.engine.policy import _choosing

rule = qgym.make_policy("random", "routing")
rule.predict([0, 0])
print(sum(_choosing(rule.choose).stats.cache_hits.values()))
"""


def miss():
    """Look for one of qgym's kernels in a form that nothing has stored."""
    kernel = qgym.make_system("routing").dynamics.allowed
    disk_cache.DiskCache(kernel._qgym_code, ("absent",)).load((), kernel.targetctx.codegen())


@pytest.fixture
def started(monkeypatch):
    """The processes that are started, on a machine with two cores."""
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(rehearsal, "available_cores", lambda: 2)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1]
    )
    return processes


def test_the_second_process_fills_the_cache(started, tmp_path, monkeypatch):
    system = qgym.make_system({"name": "routing", "service_rates": [1, 2, 3]})
    monkeypatch.setenv("QGYM_CACHE", str(tmp_path))
    with rehearsal.rehearsed(system, Run(), [lambda obs: 0, {"name": "random"}]):
        miss()
        miss()
        (process,) = started
        assert process.wait() == 0
    assert subprocess.check_output([sys.executable, "-c", LATER], env=os.environ).strip() == b"1"


def test_the_second_process_spends_none_of_a_benchmarks_budget(started):
    system = qgym.make_system("dispatch")
    with budget_of(10**6) as budget, rehearsal.rehearsed(system, Run(), [lambda obs: 0, "lwl"]):
        miss()
        assert started[0].wait() == 0
    assert budget.used == 0


def test_the_second_process_ends_with_the_block(started):
    with pytest.raises(KeyboardInterrupt), rehearsal.rehearsed(qgym.make_system("routing"), Run()):
        miss()
        raise KeyboardInterrupt
    assert started[0].returncode not in (None, 0)


def test_no_process_starts_unless_it_can_help(started, tmp_path, monkeypatch):
    class Mine(type(qgym.make_system("routing"))):
        pass

    routing = qgym.make_system("routing")
    for arguments in [(routing, Run(threads=1)), (routing, Run(), ["jsq"]), (Mine(), Run())]:
        with rehearsal.rehearsed(*arguments):
            miss()
    monkeypatch.setenv("QGYM_CACHE", str(tmp_path))
    with rehearsal.rehearsed(routing, Run()):
        assert compiled(lambda: 1)() == 1
    assert not started
