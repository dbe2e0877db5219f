"""A change to anything that a user's code reaches gives the new answer."""

import enum
import json
import os
import subprocess
import sys
from collections import namedtuple
from functools import cached_property
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
import pytest

import qgym
from qgym import Variable
from qgym.base.compiler import as_kernel, compiled, pack
from qgym.base.disk_cache import FOLDER
from qgym.base.fingerprint import Walk, code_of
from qgym.base.memo import code_fingerprint, refreshed, remembered
from qgym.envs.env import QueueEnv

THIS = sys.modules[__name__]
PRICE = 1.0
LIMIT = 1
SCALE = {"jobs": 1.0}
TABLE = np.zeros(2)


def test_each_kind_of_edit_is_seen_in_one_process_and_across_two(tmp_path):
    program = tmp_path / "reachable.py"
    program.write_text(Path(__file__).with_name(program.name).read_text())

    def run(hash_seed, *edits):
        variables = {"QGYM_CACHE": str(tmp_path), "PYTHONHASHSEED": hash_seed}
        command = [sys.executable, program, *edits]
        done = subprocess.run(command, env=os.environ | variables, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return map(json.loads, done.stdout.splitlines())

    (first,) = run("1", "1")
    edited, restored = run("2", "2", "1")
    assert len(first) > 30
    assert first == {kind: [1, False] for kind in first}
    assert edited == {kind: [2, False] for kind in first}
    # All else comes from the first process's files.
    never = ["overload", "overload_method", "jitclass", "cfunc", "ctypes", "objmode"]
    never += ["recursion", "mutual recursion"]
    assert restored == {kind: [1, kind not in never] for kind in first}


def test_what_numba_cannot_compile_today_is_in_the_fingerprint_too():
    module = ModuleType("math_of_mine")
    holder = (1.0, module)

    def function(*, k=1):
        return holder[1].x in {"a", "b"}

    digests = [Walk().digest(function)]
    module.x = 1
    digests.append(Walk().digest(function))
    function.__kwdefaults__["k"] = 2
    digests.append(Walk().digest(function))
    assert len({*digests, None}) == 4


def test_an_object_may_give_its_own_fingerprint():
    def layout(fields):
        return type("Layout", (), {"__fingerprint__": classmethod(lambda cls: fields)})

    assert Walk().digest(layout(("a", "b"))) == Walk().digest(layout(("a", "b"))()) is not None
    assert Walk().digest(layout(("a", "b"))) != Walk().digest(layout(("b", "a")))
    assert Walk().digest(type("Layout", (), {})) is None


def test_a_kernel_is_reused_only_while_its_fingerprint_stands(monkeypatch):
    def function():
        return PRICE

    kernel = as_kernel(function)
    assert as_kernel(function) is as_kernel(kernel) is kernel
    monkeypatch.setattr(THIS, "PRICE", object())
    opaque = as_kernel(kernel)
    assert opaque is not kernel and opaque is not as_kernel(function)
    assert code_of(compiled(lambda: opaque())).digest() is None
    assert kernel() == 1.0


def test_a_function_that_is_defined_again_and_again_is_compiled_once():
    first, second = (as_kernel(lambda: PRICE) for _ in range(2))
    assert first is second


def test_a_loop_over_what_numba_compiled_earlier_is_not_stored():
    helper = numba.njit(lambda: PRICE)
    assert code_of(compiled(lambda: helper())).digest() is None


def test_reordered_fields_of_an_argument_are_not_served_old_code(tmp_path, monkeypatch):
    monkeypatch.setenv("QGYM_CACHE", str(tmp_path))
    kernel = as_kernel(lambda p: p.pair.a)
    for fields, right in [("a b", 1), ("b a", 2)]:
        assert kernel(pack(pair=namedtuple("Pair", fields)(1, 2))) == right
    assert not (tmp_path / FOLDER).exists()


@numba.njit
def eighth(obs):
    return obs[7]


@numba.njit("float64(float64[::1])")
def calls_eighth(obs):
    return eighth(obs)


@numba.guvectorize(["void(float64[:], float64[:])"], "(n)->(n)")
def copies_eighth(obs, out):
    out[0] = obs[7]


looks_up = numba.vectorize(lambda i: TABLE[i])


@pytest.mark.parametrize(
    "function",
    [lambda obs: calls_eighth(obs), lambda obs: looks_up(7), lambda obs: copies_eighth(obs, obs)],
    ids=["compiled", "vectorize", "guvectorize"],
)
def test_reading_past_the_end_raises_in_any_helper(function):
    with pytest.raises(IndexError):
        as_kernel(function)(np.zeros(2))


def test_a_policy_whose_helper_reads_past_the_end_is_refused():
    with pytest.raises(IndexError):
        qgym.evaluate("routing", numba.njit(lambda obs: int(calls_eighth(obs) > 0)))


class Admission(qgym.MarkovSystem):
    """M/M/1 at load 0.5, where a job is held for PRICE, or rejected for `fine`."""

    fine: float = 1000.0
    variables = (Variable("jobs", high=3),)
    events = ("arrival", "departure")
    actions = ("reject", "admit")
    measures = ("jobs",)

    def rates(s, p, out):
        out[0], out[1] = 0.5, 1.0 * (s[0] > 0)

    def fire(s, event, p, tally):
        s[0] -= event
        return event == 0

    def act(s, action, p, tally):
        if action and s[0] < 3:
            s[0] += 1
        else:
            tally[0] += p.fine
        return False

    def accrue(s, p, dt, tally):
        tally[0] += dt * PRICE * s[0]
        tally[1] += dt * s[0]

    def summarise(self, means):
        return {"jobs": SCALE["jobs"] * means["jobs"]}


def closed_form(room, price):
    """The cost of M/M/1/room."""
    chances = 0.5 ** np.arange(room + 1)
    return (price * chances @ np.arange(room + 1) + 500 * chances[-1]) / chances.sum()


@numba.njit
def has_room(obs):
    return obs[0] < LIMIT


@numba.njit
def admits(obs):
    return int(has_room(obs))


def test_systems_environments_and_policies_from_before_a_change_give_the_new_answer(monkeypatch):
    system = Admission()
    env = QueueEnv(system)
    policy = qgym.make_policy(admits, system)
    assert has_room(np.zeros(1))
    before = qgym.solve(system)
    assert before.cost == pytest.approx(closed_form(3, 1))
    assert qgym.evaluate(system, policy).cost == pytest.approx(closed_form(1, 1))

    monkeypatch.setitem(SCALE, "jobs", 10.0)
    assert qgym.solve(system).metrics["jobs"] == pytest.approx(10 * before.metrics["jobs"])
    monkeypatch.setattr(THIS, "PRICE", 5.0)
    monkeypatch.setattr(THIS, "LIMIT", 2)
    for old in (system, env, Admission()):
        assert qgym.solve(old).cost == pytest.approx(closed_form(3, 5))
        for given in (policy, admits):
            assert qgym.evaluate(old, given).cost == pytest.approx(closed_form(2, 5))


@pytest.mark.filterwarnings("ignore::qgym.ShortRunWarning")
def test_training_is_not_resumed_after_the_system_has_changed(tmp_path, monkeypatch):
    def train():
        agent = {"name": "tabular", "steps": 2000}
        return qgym.train(Admission(), agent, out=tmp_path, resume=True, jobs=20_000, gap=False)

    train()
    train()
    monkeypatch.setattr(THIS, "PRICE", 5.0)
    with pytest.raises(ValueError, match="code has changed"):
        train()


class Priced(Admission):
    Kind = enum.Enum("Kind", "A B")
    markup = 1

    @qgym.baseline(limit=range(3))
    def threshold(self, limit: int = 1):
        return qgym.rule(self, lambda obs, p, q: int(obs[0] < q.limit), limit=limit)

    @cached_property
    def total(self):
        return self.markup * PRICE


class FromFile(Admission):
    def table(self):
        return np.loadtxt("table.txt")


def test_results_are_remembered_until_the_class_changes_and_never_without_a_fingerprint(
    monkeypatch,
):
    calls = []

    @remembered(8)
    def total(system):
        calls.append(system)
        return getattr(system, "total", None)

    system = refreshed(Priced())
    assert (total(system), total(Priced()), len(calls)) == (1, 1, 1)
    assert refreshed(system) is system
    monkeypatch.setattr(Priced, "markup", 3)
    assert (total(system), refreshed(system).total, system.total) == (3, 3, 1)
    assert code_fingerprint(FromFile()) is None
    total(FromFile()), total(FromFile())
    assert len(calls) == 4
