"""Every system either works on what it is given, or refuses it in one line.

The checks run in a second process, under a cap on its memory and with Numba switched off. Python
then checks every index, an endless loop can be interrupted, and nothing has to be compiled.
"""

import json
import math
import os
import signal
import subprocess
import sys
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from support import CONTROLLED
from system_facts import all_facts

import qgym
from qgym.agents.afterstates import afterstates_at, has_afterstates
from qgym.base.limits import TooLargeError
from qgym.engine import batch
from qgym.engine.baselines import baselines_of
from qgym.engine.policy import action_masks_at
from qgym.engine.run import Run
from qgym.solvers import reachability
from qgym.systems import REGISTRY, env_id
from qgym.workload import Distribution

resource = pytest.importorskip("resource")

FACTS = all_facts()
ROOM = 2**29
CPU_SECONDS = 10
NEVER_VALID = [math.nan, math.inf, -math.inf, "no such word", {"no_such_key": 1}, [], 1j]
NUMBERS = [-1, 0, 1e-300, 1e-9, 0.5, 1 - 1e-12, 1, 1e9, 10**18, 1e300]
ODDITIES = [None, True, [[1, 2], [3]], range(1, 10**9)]
# Loops of millions of turns are cut short, such as that of a step which meets no decision.
SHORTER = {
    "_EVENTS_PER_STEP": 30,
    "_JOBS_PER_STEP": 30,
    "_PATIENCE": 3,
    "_BATCH_JOBS": (4,),
    "_MOST_UNKNOWNS": 100,
    "_MOST_SERVERS": 2**12,
}


@pytest.fixture(scope="module")
def faults():
    """Runs one of the checks below in the second process, and returns what it found."""
    settings = {"NUMBA_DISABLE_JIT": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__], env=os.environ | settings, **pipes) as worker:

        def ask(check, name):
            print(check.__name__, name, file=worker.stdin, flush=True)
            return "\n".join(json.loads(worker.stdout.readline()))

        yield ask


@pytest.mark.parametrize("name", REGISTRY)
def test_every_value_of_every_parameter_works_or_is_refused(faults, name):
    assert not (found := faults(try_parameters, name)), found


@pytest.mark.parametrize("name", CONTROLLED)
def test_every_value_of_every_option_of_a_baseline_works_or_is_refused(faults, name):
    assert not (found := faults(try_options, name)), found


@pytest.mark.parametrize("name", CONTROLLED)
def test_an_episode_starts_from_any_corner_of_the_space_or_is_refused(faults, name):
    assert not (found := faults(try_starts, name)), found


@pytest.mark.parametrize("name", CONTROLLED)
def test_rules_and_post_decision_states_stay_in_bounds_at_the_corners(faults, name):
    assert not (found := faults(try_rules, name)), found


def test_the_second_process_reports_each_kind_of_fault(faults):
    found = faults(try_faults, "routing").splitlines()
    assert [line.partition(":")[0] for line in found] == ["index", "memory", "numpy", "accepted"]


@contextmanager
def attempt(found, case, must_refuse=False):
    """Note anything but success, or a short ValueError that qgym raised on purpose."""
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    try:
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    except Exception as error:
        frames, message = traceback.extract_tb(error.__traceback__), str(error)
        ours = [f for f in frames if f.filename.startswith(os.path.dirname(qgym.__file__))]
        meant = frames[-1] in ours and frames[-1].line.startswith("raise")
        if not (isinstance(error, ValueError) and meant and is_one_line(message)):
            where = (ours or frames)[-1]
            found.append(
                f"{case:.90}: {error!r:.120} at {Path(where.filename).name}:{where.lineno}"
            )
    else:
        if must_refuse:
            found.append(f"{case:.90}: not refused")


def is_one_line(message):
    return "\n" not in message and 0 < len(message) <= 500


def make_env(name, **parameters):
    # Without a reference cost, the optimum would be solved first.
    return gymnasium.make(env_id(name), reference_cost=0, **parameters)


def play(env, policy=None, steps=3, **options):
    obs, info = env.reset(seed=0, options=options)
    choices = np.random.default_rng(0)
    for _ in range(steps):
        assert obs in env.observation_space, "the observation left its space"
        # No action is allowed if the step gave up waiting for a decision.
        allowed = np.flatnonzero(info["action_mask"])
        if not len(allowed):
            action = 0
        else:
            action = choices.choice(allowed) if policy is None else policy.predict(obs)[0]
        obs, reward, _, over, info = env.step(action)
        assert not math.isnan(reward), "the reward is not a number"
        assert 0 <= info["elapsed"] < math.inf, "the time that passed is not finite"
        if over:
            break
    assert obs in env.observation_space, "the observation left its space"


def shown(system):
    slow = {baseline for facts in FACTS.values() for baseline in facts.slow_baselines}
    baselines = [b for b in baselines_of(system).values() if b.name not in slow]
    return [baseline for baseline in baselines if baseline.is_shown(system)]


def use(name, **parameters):
    system = qgym.make_system(name, **parameters)
    if name in CONTROLLED:
        play(make_env(name, **parameters), qgym.make_policy(system.fallback, system))
        schedule = Run().get_schedule(system.get_time_scales({}), budget=1e9)
        assert math.isfinite(schedule.total / system.job_rate), "a run would never end"
        for baseline in shown(system):
            baseline.build(system, {})
            assert all(baseline.candidates(system, option) for option in baseline.grids)
    if not FACTS[name].slow_theory:
        assert not any(math.isnan(p.value) for p in system.theory()), "theory gives no number"


def spoilt(default):
    """Bad values for a parameter, and whether each has to be refused."""
    for value in NEVER_VALID:
        yield value, True
    for value in NUMBERS + ODDITIES:
        yield value, False
    for value in [math.nan, *NUMBERS]:
        inner = default[0] if isinstance(default, tuple) else default
        if isinstance(inner, Distribution):
            yield from (({key: value}, math.isnan(value)) for key in ("mean", "scv"))
        elif isinstance(default, tuple) and len(default) > 1:
            yield (*default[:-1], value), math.isnan(value)


def try_parameters(found, name):
    use(name)
    for parameter, default in qgym.make_system(name).values().items():
        for value, must_refuse in spoilt(default):
            with attempt(found, f"{parameter}={value}", must_refuse):
                use(name, **{parameter: value})
    for parameters in FACTS[name].products:
        with attempt(found, " and ".join(parameters), must_refuse=True):
            qgym.make_system(name, **parameters)


def try_options(found, name):
    env = make_env(name)
    system = env.unwrapped.system
    for baseline in baselines_of(system).values():
        for option, default in baseline.defaults.items():
            for value, must_refuse in spoilt(default):
                with attempt(found, f"{baseline.name}({option}={value})", must_refuse):
                    play(env, qgym.make_policy(baseline.name, system, **{option: value}))


def shapes(name):
    return [(shape, make_env(name, **shape)) for shape in [{}, *FACTS[name].shapes]]


def corners(env):
    """The ends of the space, each entry alone at its top, mixtures of the ends, and samples."""
    space, choices = env.observation_space, np.random.default_rng(0)
    low, high, size = space.low, space.high, len(space.low)
    usual = env.reset(seed=0)[0]
    space.seed(0)
    samples = np.array([space.sample() for _ in range(4)])
    small = np.minimum(low + choices.integers(4, size=(12, size)), high)
    alone = np.eye(size, dtype=bool)
    mixed = np.where(choices.random((8, size)) < 0.5, low, high)
    tops = np.where(alone, high, low), np.where(alone, high, usual)
    tiny = np.minimum(low + 1e-300, high)
    rows = np.vstack([low, high, tiny, *tops, mixed, samples, samples.round(), small])
    return np.unique([*rows, *rows.clip(max=1e15), *rows.clip(low, 50)], axis=0)


def try_starts(found, name):
    for shape, env in shapes(name):
        for state in corners(env):
            with attempt(found, f"{state.tolist()} {shape}"):
                play(env, steps=4, state=state)
        space = env.observation_space
        for state in [space.low - 1, 2 * space.high + 1, math.nan * space.high, [], "full", {0: 1}]:
            with attempt(found, f"{state} {shape}", must_refuse=True):
                env.reset(options={"state": state})
        play(env, steps=50)


def try_rules(found, name):
    for shape, env in shapes(name):
        system, rows = env.unwrapped.system, corners(env)
        for baseline in shown(system):
            if not (policy := baseline.build(system, {})).bound:
                for obs in rows:
                    with attempt(found, f"{baseline.name} {obs.tolist()} {shape}"):
                        policy.predict(obs)
        allowed = np.argwhere(action_masks_at(system, rows)) if has_afterstates(system) else []
        for row, action in allowed:
            with attempt(found, f"after {action} {rows[row].tolist()} {shape}"):
                state, known = afterstates_at(system, rows[[row]], np.array([action]))
                assert np.isfinite(state).all() and np.isfinite(known).all()


def try_faults(found, name):
    system = qgym.make_system(name)
    with attempt(found, "index"):
        system.act(np.zeros(2, np.int64), 2, system.constants, np.zeros(4))
    with attempt(found, "memory"):
        np.empty(2 * ROOM, np.uint8)
    with attempt(found, "numpy"):
        np.empty(-1)
    with attempt(found, "accepted", must_refuse=True):
        use(name)
    with attempt(found, "refused", must_refuse=True):
        use(name, load=2)


def give_up(*_):
    raise TimeoutError(f"still at work after {CPU_SECONDS} s")


def too_large(*_):
    raise TooLargeError("the solver is too slow without Numba")


def serve():
    import scipy.optimize  # noqa: F401 (its libraries are mapped before the cap is set)

    statm = Path("/proc/self/statm")
    if statm.exists():
        most = int(statm.read_text().split()[0]) * resource.getpagesize() + ROOM
        resource.setrlimit(resource.RLIMIT_AS, (most, most))
    signal.signal(signal.SIGPROF, give_up)
    warnings.simplefilter("error")
    # Compiled arithmetic on single numbers wraps and overflows without a word.
    warnings.filterwarnings("ignore", ".* encountered in scalar")
    for entry in REGISTRY.values():
        entry.load()
    for module in [batch, *(m for key, m in sys.modules.items() if key.startswith("qgym."))]:
        vars(module).update({key: SHORTER[key] for key in SHORTER.keys() & vars(module)})
    reachability._search = too_large
    for line in sys.stdin:
        (check, name), found = line.split(), []
        try:
            globals()[check](found, name)
        except Exception:
            found.append(traceback.format_exc())
        print(json.dumps(found), flush=True)


if __name__ == "__main__":
    serve()
