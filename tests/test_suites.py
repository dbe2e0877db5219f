import dataclasses
import hashlib
import json
import runpy
from collections import Counter
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import qgym
from qgym.cli import main
from qgym.engine.baselines import find_baseline
from qgym.systems import REGISTRY, env_id
from qgym.systems.suites import load_suite, load_task, task_ids, versioned_names

ROOT = Path(__file__).parents[1]
CORE = load_suite("core").tasks
EXACT = [name for name, task in CORE.items() if task.reference_kind == "exact"]
# Results are published against these versions. Add a line for a new one, and never edit a line.
CHECKSUMS = {
    "core-v1": "e962f15e1e87048a",
    "large-v1": "724c7514ec879a1d",
    "smoke-v1": "e0d581fa35721ee3",
}


def checksum(name):
    suite = dataclasses.asdict(load_suite(name))
    for task in suite["tasks"].values():
        del task["about"], task["source"]
    return hashlib.sha256(json.dumps(suite, sort_keys=True).encode()).hexdigest()[:16]


def test_a_released_version_never_changes():
    assert {name: checksum(name) for name in versioned_names()} == CHECKSUMS


def test_the_presets_and_the_manuals_tables_are_current():
    for path, text in runpy.run_path(str(ROOT / "scripts" / "suite_files.py"))["files"]().items():
        assert path.read_text("utf-8") == text, "run scripts/generate.py"


def test_a_bare_name_is_the_newest_version():
    assert load_suite("core") == load_suite("core-v1")
    assert (load_suite("core").name, load_suite("core").versioned_name) == ("core", "core-v1")
    assert qgym.suite("smoke").items() <= qgym.suite("core").items()


@pytest.mark.parametrize("name", ["Core", "core-v0", "core-v", "", None, ["core"]])
def test_an_unknown_suite_is_refused(name):
    with pytest.raises(ValueError, match=r"unknown suite.*core-v1"):
        qgym.suite(name)


def test_a_caller_cannot_change_a_suite():
    qgym.suite("core")["routing_fast_slow"]["service_rates"][0] = 2.0
    assert qgym.suite("core")["routing_fast_slow"]["service_rates"] == [10, 1]


def test_core_is_hard_in_every_family():
    families = Counter(task.family for task in CORE.values())
    assert set(families) == {"dispatching", "activation", "retrial", "sleep", "scheduling"}
    assert len(CORE) >= 12 and min(families.values()) >= 2
    for task in CORE.values():
        assert task.reference_kind in ("exact", "grid")
        assert task.baseline_cost >= 1.05 * task.reference_cost > 0


def test_large_is_beyond_the_solver_and_no_worse_than_what_is_published():
    tasks = load_suite("large").tasks
    assert len(tasks) >= 8
    for task in tasks.values():
        with pytest.raises(qgym.TooLargeError):
            qgym.solve(task.env)
        assert task.reference_kind == "best known" and task.source
        assert 0 < task.reference_half_width < task.reference_cost <= task.baseline_cost
    # Dai and Gluzman's PPO, in steady state.
    assert tasks["reentrant_1_classes_9"].reference_cost <= 23.27
    assert tasks["reentrant_1_classes_15"].reference_cost <= 39.30


def test_the_simulated_baselines_agree_with_erlangs_formula():
    # Least work left on equal servers is an M/M/k queue.
    for servers in (32, 100):
        task, load, blocked = load_task(f"dispatch_servers_{servers}"), 0.95, 1.0
        for k in range(1, servers + 1):
            blocked = load * servers * blocked / (k + load * servers * blocked)
        sojourn = 1 + blocked / (1 - load * (1 - blocked)) / (servers * (1 - load))
        assert task.baseline["name"] == "lwl"
        assert task.baseline_cost == pytest.approx(sojourn, abs=1.5 * task.baseline_half_width)


@pytest.mark.parametrize("name", task_ids())
def test_a_task_spells_out_its_system(name):
    task = load_task(name)
    system = qgym.make_system(task.env)
    # A suite's file is frozen, so the defaults of parameters that came later are pinned here.
    later_defaults = {"dispatch": {"slots": None}}.get(task.env["name"], {})
    assert task.env | later_defaults == {"name": task.env["name"], **system.spec()}
    assert system == qgym.make_system(name) == qgym.make_system(task.env_id)
    assert name not in REGISTRY and task.env_id == env_id(name)
    assert type(system).__module__.startswith(f"qgym.systems.{task.family}.")
    assert len(task.options["scale_observations"]) == len(system.observed)


@pytest.mark.parametrize("name", CORE)
def test_no_grid_stops_the_best_baseline_short(name):
    task = load_task(name)
    system = qgym.make_system(task.env)
    baseline = find_baseline(system, task.baseline["name"])
    for option in baseline.grids:
        value, grid = task.baseline[option], baseline.candidates(system, option)
        if type(value) in (int, float):
            assert value < max(grid) and (value > min(grid) or value == 0)


@pytest.mark.parametrize("name", EXACT)
def test_the_shipped_costs_are_the_solvers(name):
    task = load_task(name)
    rows = qgym.compare(task.env, ["optimal", task.baseline], method="exact")
    assert rows[0].kind == "exact"
    shipped = [task.reference_cost, task.baseline_cost]
    assert [row.cost for row in rows] == pytest.approx(shipped, rel=5e-5)


def gain(step, shape):
    """Relative value iteration, until Odoni's bounds on the cost per step meet."""
    values = np.zeros(shape)
    while np.ptp(change := step(values) - values) > 1e-9:
        values += change - change.flat[0]
    return change.mean()


def test_the_routing_costs_follow_from_value_iteration():
    task, size = load_task("routing_fast_slow"), 100
    fast, slow = np.ogrid[:size, :size]
    up, down = np.minimum(np.arange(size) + 1, size - 1), np.maximum(np.arange(size) - 1, 0)

    def cost(choose):
        def step(v):
            return (fast + slow + 8.8 * choose(v[up], v[:, up]) + 10 * v[down] + v[:, down]) / 19.8

        return 19.8 * gain(step, (size, size))

    assert cost(np.minimum) == pytest.approx(task.reference_cost, rel=1e-5)
    sed = cost(lambda first, second: np.where(fast + 1 < 10 * (slow + 1), first, second))
    assert sed == pytest.approx(task.baseline_cost, rel=1e-5)


def test_the_sensors_costs_follow_from_value_iteration():
    task = load_task("sensor_busy_radio")
    jobs, speeds = np.arange(21)[:, None], np.arange(3)
    arrival, service, total = 0.45, np.array([0, 0.5, 5]) * (jobs > 0), 6.0
    running = np.array([10, 50, 500]) + (5 + 1) * jobs + 1000 * arrival * (jobs == 20)
    waking = 300 * np.outer(speeds == 0, speeds > 0)

    def cost(choose):
        def step(v):
            # By the jobs and the speed, before the next speed is chosen.
            w = choose(v[:, None, :] + waking)
            moves = arrival * w[np.minimum(jobs + 1, 20), speeds] + service * w[jobs - 1, speeds]
            return (running + moves + (total - arrival - service) * v) / total

        return total * gain(step, (21, 3))

    assert cost(lambda q: q.min(axis=2)) == pytest.approx(task.reference_cost, rel=1e-6)
    chosen = np.where(jobs >= 8, 2, np.maximum(speeds, jobs >= 3) * (jobs > 0))
    assert cost(lambda q: q[jobs, speeds, chosen]) == pytest.approx(task.baseline_cost, rel=1e-6)


@pytest.mark.parametrize("name", qgym.suite("smoke"))
def test_an_id_brings_its_options_and_solves_nothing(name, monkeypatch):
    task = load_task(name)
    monkeypatch.setattr("qgym.solvers.exact.find_optimum", None)
    monkeypatch.setattr("qgym.envs.common._best_known_cost", None)
    monkeypatch.setattr("qgym.envs.scales.typical_sample", None)
    env, many = gymnasium.make(task.env_id), gymnasium.make_vec(task.env_id, 32)
    plain = gymnasium.make(task.env_id, scale_observations=False, scale_rewards=False)
    starts, _ = many.reset(seed=0)
    assert starts.dtype == np.float32 and len(np.unique(starts, axis=0)) > 1
    assert (env.reset(seed=0)[0] == starts[0]).all()
    assert plain.reset(seed=0)[0].dtype == np.float64
    _, reward, *_, info = env.step(1)
    unscaled = task.reference_cost * info["span"] - info["cost"]
    assert reward * task.options["scale_rewards"] == pytest.approx(unscaled)
    assert plain.step(1)[1] == pytest.approx(unscaled)
    assert gymnasium.make(env.spec).observation_space == env.observation_space


def test_an_id_refuses_other_parameters():
    task = load_task("routing_fast_slow")
    assert gymnasium.make(task.env_id, **task.env).unwrapped.system.load == 0.8
    with pytest.raises(ValueError, match=r"fixed parameters.*change load, make qgym/Routing-v0"):
        gymnasium.make(task.env_id, **{**task.env, "load": 0.5})
    with pytest.raises(ValueError, match="belongs to a task"):
        qgym.register(task.name, REGISTRY["routing"].model)


@pytest.mark.parametrize("spelling", ["routing_fast_slow", "qgym/RoutingFastSlow-v0"])
def test_a_task_is_a_preset(spelling, tmp_path, capsys):
    assert main(["solve", f"env={spelling}", "format=json", f"out={tmp_path / 'run'}"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["results"]
    assert row["cost"] == pytest.approx(CORE["routing_fast_slow"].reference_cost, rel=1e-6)
