"""What `solve` leaves in a folder: a policy to load, and its table."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import short_run

import qgym
from qgym.agents.store import read_arrays, save_optimum, write_arrays
from qgym.engine.table import Table

# Policies in the released format, each with some rows of its table. They are never written again.
STORED = Path(__file__).parent / "samples" / "optima_v3"
LIGHT = {"name": "routing", "load": 0.3}
POOL = {"name": "autoscale", "arrival_rate": 1.5, "startup": {"mean": 2}, "max_replicas": 4}
OPTIMA = {
    "table": (LIGHT, {}),
    "randomised": ("sleep_timer", {"constraints": {"mean_sojourn": 10}}),
    "grid": ({"name": "dispatch", "speed": [2, 1], "load": 0.5}, {"step": 0.5}),
    "sorted_grid": ({"name": "dispatch", "servers": 4, "load": 0.5}, {"step": 1}),
    "deadline": ({"name": "deadline", "load": 0.5}, {"step": 0.5, "max_backlog": 10}),
    "autoscale": ({**POOL, "interval": 0}, {}),
    "timeout": ({"name": "idle_timeout", "arrivals": "poisson"}, {}),
    "instant": ({"name": "delayed_info", "delay": 0}, {}),
    "bound_on_a_chain": ({**POOL, "interval": 1}, {}),
    "bound_on_a_grid": ({"name": "dispatch", "load": 0.5, "size_error": 1}, {"step": 1}),
    "bound_without_delay": ({"name": "delayed_info", "delay_scv": 0}, {}),
}
pytestmark = pytest.mark.filterwarnings("ignore::qgym.ShortRunWarning")


class Shop(qgym.MarkovSystem):
    """Stock with no limit and no fallback, so its table is scaled to serve what lies beyond."""

    events = ("demand",)
    actions = ("wait", "order, now")
    variables = (qgym.Variable("action"),)

    def rates(s, p, out):
        out[0] = 1.0

    def fire(s, event, p, tally):
        tally[0] += 5.0 * (s[0] == 0)
        s[0] = max(s[0] - 1, 0)
        return True

    def act(s, action, p, tally):
        s[0] += 4 * action
        tally[0] += 2.0 * action
        return False

    def accrue(s, p, dt, tally):
        tally[0] += 0.1 * dt * s[0]


@pytest.mark.parametrize("kind", OPTIMA)
def test_a_saved_optimum_acts_as_it_did_and_as_its_table_says(kind, tmp_path):
    env, options = OPTIMA[kind]
    best = qgym.solve(env, jobs=20_000, out=tmp_path, **options)
    again, first = (short_run(env, policy) for policy in (tmp_path, best.controller))
    assert (again.policy, again.cost, again.kind) == ("solved", first.cost, first.kind)
    written = pandas.read_csv(tmp_path / "policy.csv")
    assert len(written)
    for policy in (best, tmp_path):
        pandas.testing.assert_frame_equal(
            qgym.policy_table(env, policy), written, check_dtype=False
        )


@pytest.mark.parametrize("sample", sorted(STORED.iterdir()), ids=lambda path: path.name)
def test_a_stored_optimum_still_takes_its_actions(sample):
    env = json.loads((sample / "card.json").read_text())["env"]
    rows = pandas.read_csv(sample / "rows.csv")
    names = [v.name for v in qgym.make_policy(sample, env).system.observed]
    states = rows.reindex(columns=names, fill_value=0).drop_duplicates()
    table = qgym.policy_table(env, sample, observations=states)
    pandas.testing.assert_frame_equal(table[rows.columns], rows, check_dtype=False)


def test_the_command_saves_a_policy_that_other_commands_load(shell):
    solved = shell.json("solve env=routing env.load=0.3 maps=false out=a")["results"][0]
    loaded = shell.json("evaluate env=routing env.load=0.3 policy=a out=null")["results"][0]
    assert loaded["exact"]
    assert loaded["cost"] == pytest.approx(solved["cost"], rel=1e-6)
    table = pandas.read_csv("a/policy.csv").set_index(["jobs_0", "jobs_1"])["action"]
    assert (table[0, 0], table[5, 0]) == ("server_0", "server_1")
    line = "evaluate env=sleep_timer policy=a out=null"
    assert "solved for routing, and this is sleep_timer" in shell.refusal(line)


def test_a_solve_that_could_not_save_does_so_when_it_resumes(shell, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    line = "solve env=routing env.load=0.3 maps=false out=a"
    with monkeypatch.context() as patch:
        patch.setattr("qgym.agents.store.write_arrays", full)
        code, out, _ = shell(line)
    assert code != 0
    assert "optimal" in out
    assert shell(line).code == 0
    assert Path("a/policy.csv").exists()


def test_a_randomised_table_gives_each_states_probabilities():
    env, options = OPTIMA["randomised"]
    table = qgym.policy_table(env, {"name": "optimal", **options})
    totals = table.groupby(list(table.columns[:-2]))["probability"].sum()
    np.testing.assert_allclose(totals, 1)
    assert len(totals) < len(table)


def test_a_users_system_keeps_its_names_and_its_rule_beyond_the_table(tmp_path):
    best = qgym.solve(Shop(), out=tmp_path)
    assert qgym.evaluate(Shop(), tmp_path).cost == pytest.approx(best.cost, rel=1e-6)
    far = qgym.policy_table(Shop(), tmp_path, observations=[[0], [10**6]])
    assert far.to_dict("list") == {"action": [0, 10**6], "action_": ["order, now", "wait"]}
    with pytest.raises(ValueError, match="solved for Shop, and this is routing"):
        qgym.evaluate(LIGHT, tmp_path)


def test_other_parameters_get_a_note_and_other_shapes_a_refusal():
    moved = qgym.evaluate({**LIGHT, "load": 0.4}, STORED / "table")
    assert moved.notes == ["it was solved for load=0.3, and need not be optimal here"]
    with pytest.raises(ValueError, match="other observations or actions"):
        qgym.evaluate({**LIGHT, "service_rates": [1, 1, 1]}, STORED / "table")
    with pytest.raises(ValueError, match="a bound, which holds only for"):
        qgym.evaluate({**POOL, "interval": 2}, STORED / "bound_on_a_chain")


def test_a_large_table_is_compressed_and_no_other_policy_is_overwritten(tmp_path, monkeypatch):
    monkeypatch.setattr("qgym.api.export._MOST_PLAIN_ROWS", 10)
    monkeypatch.setattr("qgym.api.export._ROWS_AT_ONCE", 7)
    for _ in range(2):
        qgym.solve(LIGHT, out=tmp_path)
    written = pandas.read_csv(tmp_path / "policy.csv.gz")
    monkeypatch.undo()
    pandas.testing.assert_frame_equal(qgym.policy_table(LIGHT), written, check_dtype=False)
    with pytest.raises(ValueError, match="holds another policy"):
        qgym.solve({**LIGHT, "load": 0.4}, out=tmp_path)


def test_a_table_takes_far_less_than_a_byte_a_state(tmp_path):
    system = qgym.make_system(LIGHT)
    rows = np.random.default_rng(0).permutation(np.indices((300, 300)).reshape(2, -1).T)
    save_optimum(tmp_path, system, Table(system, rows, rows.argmin(axis=1)), {}, None)
    assert (tmp_path / "weights.npz").stat().st_size < 0.1 * len(rows)
    assert (qgym.make_policy(tmp_path, LIGHT).predict(rows)[0] == rows.argmin(axis=1)).all()


def test_an_optimum_that_is_only_a_number_says_so(tmp_path):
    row = qgym.solve({**POOL, "slots": 2}, jobs=20_000, out=tmp_path)
    assert any(note.startswith("no policy was saved") for note in row.notes)


def test_any_policy_without_a_memory_has_a_table():
    table = qgym.policy_table(LIGHT, "jsq")
    assert ((table["jobs_1"] < table["jobs_0"]) == (table["action"] == "server_1")).all()
    with pytest.raises(ValueError, match="has a memory"):
        qgym.policy_table(LIGHT, "rr")


@pytest.mark.parametrize("kind", ["table", "randomised", "grid", "sorted_grid", "autoscale"])
def test_arrays_that_do_not_fit_are_refused(kind, tmp_path):
    folder = shutil.copytree(STORED / kind, tmp_path / "policy")
    env = json.loads((folder / "card.json").read_text())["env"]
    arrays = read_arrays(folder / "weights.npz")
    for name, good in arrays.items():
        for bad in (good * np.nan, good[None], good[..., :-1] if good.ndim else -good):
            write_arrays(folder / "weights.npz", {**arrays, name: bad})
            with pytest.raises(ValueError, match="does not fit"):
                qgym.make_policy(folder, env)
