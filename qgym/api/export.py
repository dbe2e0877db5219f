"""A policy as a table, and what `solve` leaves in a folder."""

from __future__ import annotations

import csv
import gzip
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qgym.agents.optima import UnsavableError, narrowed
from qgym.agents.store import CARD, holds_optimum, save_optimum
from qgym.api.arguments import EnvLike, PolicyLike
from qgym.api.policies import as_policy, unwrapped
from qgym.api.results import Result
from qgym.api.scoring import Scoring
from qgym.base.files import write_atomically
from qgym.engine.batch import SKIP, STATUS, Batch
from qgym.engine.index import RowIndex
from qgym.engine.optimum import ListsOptimum
from qgym.engine.policy import Policy, action_masks_at, read_observations
from qgym.engine.system import ENDED, System
from qgym.engine.table import RandomisedTable, Table

if TYPE_CHECKING:
    import pandas
    from numpy.typing import ArrayLike

FOLDER, TABLE = "policy", "policy.csv"
_MOST_PLAIN_ROWS, _ROWS_AT_ONCE = 1_000_000, 65_536
_COPIES, _DECISIONS = 16, 600

Columns = dict[str, np.ndarray]


def _visited(policy: Policy) -> np.ndarray:
    """The observations that a short run from the start meets."""
    copies, found = Batch(policy.system, _COPIES), []
    for row in range(_COPIES):
        copies.seed(row, 0, row)
    copies.restart()
    for _ in range(_DECISIONS):
        copies.restart(copies.outcome[:, STATUS] == ENDED)
        due, actions = copies.masks.any(axis=1), np.full(_COPIES, SKIP)
        found.append(copies.obs[due])
        actions[due] = policy.checked_decisions(copies.obs[due], copies.masks[due])
        copies.advance(actions)
    return np.unique(np.concatenate(found), axis=0)


def _listed(policy: Table | RandomisedTable) -> np.ndarray:
    rows = policy.observations
    if isinstance(policy, RandomisedTable) and isinstance(policy.outside, Table):
        index = RowIndex(rows.shape[1])
        index.add(np.concatenate([rows, policy.outside.observations]))
        rows = index.rows
    rows = narrowed(rows)
    return rows[np.lexsort(rows.T[::-1])]


def _states(policy: Policy, observations: ArrayLike | None) -> Columns:
    """The states that the table shows. A variable that the policy ignores may be left out."""
    system = policy.system
    if observations is not None:
        rows = read_observations(system, observations)
    elif isinstance(policy, Table | RandomisedTable):
        rows = _listed(policy)
    elif policy.stored is not None and isinstance(system, ListsOptimum):
        return system.optimum_states(policy.stored)
    else:
        rows = _visited(policy)
    columns = {v.name: rows[:, i] for i, v in enumerate(system.observed)}
    whole = (rows == rows.round()).all(axis=0) if rows.dtype.kind == "f" else ()
    return columns | {
        name: columns[name].astype(np.int64) for name, w in zip(columns, whole, strict=False) if w
    }


def _choices(policy: Policy, states: Columns) -> tuple[np.ndarray, ...]:
    """For each action that may be taken: its state's place, the action, and its probability."""
    system, count = policy.system, len(next(iter(states.values())))
    found = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))]
    for start in range(0, count, _ROWS_AT_ONCE):
        obs = np.empty((min(_ROWS_AT_ONCE, count - start), len(system.observed)))
        for i, v in enumerate(system.observed):
            obs[:, i] = states[v.name][start : start + len(obs)] if v.name in states else v.start
        chances = policy.probabilities(obs, action_masks_at(system, obs))
        if chances is None:
            raise ValueError(
                f"policy '{policy.name}' has a memory or random numbers of its own, so no table "
                "can show it"
            )
        rows, actions = np.array(np.nonzero(chances), np.int32)
        found.append((start + rows, actions, chances[rows, actions]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _table(policy: Policy, observations: ArrayLike | None = None) -> tuple[Columns, str]:
    """The columns, and the name of the one that holds the actions' numbers."""
    states = _states(policy, observations)
    places, actions, chances = _choices(policy, states)
    columns = {name: column[places] for name, column in states.items()}
    action, probability = (name + "_" * (name in states) for name in ("action", "probability"))
    columns[action] = actions
    if isinstance(policy, RandomisedTable) or (chances < 1).any():
        columns[probability] = chances
    return columns, action


def policy_table(
    env: EnvLike, policy: PolicyLike | Result = "optimal", *, observations: ArrayLike | None = None
) -> pandas.DataFrame:
    """A policy as a table, with a column for each observed variable and one for the action.

    A policy that randomises has a row for each action that it may take, and a column
    `probability`.

    Args:
        env: A system, in any form that `evaluate` takes.
        policy: A policy in any form that `evaluate` takes, or a `Result`.
        observations: The states to show, one in each row. By default they are those that an exact
            optimum was solved on, points of a grid optimum's grid, or else those of a short run.

    Returns:
        A DataFrame. Its column `action` has the action's name.

    Raises:
        ValueError: The policy has a memory or random numbers of its own, or an observation is not
            one of the system's.

    Examples:
        >>> qgym.policy_table({"name": "routing", "load": 0.3}).iloc[:2].values.tolist()
        [[0, 0, 'server_0'], [0, 1, 'server_0']]
    """
    import pandas

    system, policy = unwrapped(env, policy.controller if isinstance(policy, Result) else policy)
    made = as_policy(system, policy, Scoring())
    columns, action = _table(made, observations)
    names = np.array(made.system.actions, object)
    return pandas.DataFrame(columns | {action: names[columns[action]]})


def _write_table(folder: Path, policy: Policy) -> None:
    columns, action = _table(policy)
    count, names = len(columns[action]), np.array(policy.system.actions, object)
    content, large = io.BytesIO(), count > _MOST_PLAIN_ROWS
    stream: Any = gzip.GzipFile(fileobj=content, mode="wb", compresslevel=3) if large else content
    text = io.TextIOWrapper(stream, "utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow(columns)
    for start in range(0, count, _ROWS_AT_ONCE):
        part = {name: column[start : start + _ROWS_AT_ONCE] for name, column in columns.items()}
        part[action] = names[part[action]]
        writer.writerows(zip(*(column.tolist() for column in part.values()), strict=True))
    text.detach()
    if large:
        stream.close()
    write_atomically(folder / (TABLE + ".gz" * large), content.getvalue())


def check_out(folder: Path, system: System, solver: dict[str, Any]) -> None:
    """Refuse, before solving, a folder in which another policy would be overwritten."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, and '{folder}' is a file")
    taken = any((folder / name).exists() for name in (f"{FOLDER}/{CARD}", TABLE, f"{TABLE}.gz"))
    if taken and not holds_optimum(folder / FOLDER, system, solver):
        raise ValueError(f"'{folder}' holds another policy; choose another out, or delete it")


def save_solution(folder: Path, system: System, row: Result, solver: dict[str, Any]) -> None:
    """Write the optimum's policy and its table. The row's notes tell of what cannot be written."""
    assert row.controller is not None
    score = {
        name: getattr(row, name) for name in ("cost", "exact", "half_width", "kind", "converged")
    }
    try:
        save_optimum(folder / FOLDER, system, row.controller, solver, score)
    except UnsavableError as reason:
        row.notes.append(f"no policy was saved: {reason}")
        return
    try:
        _write_table(folder, row.controller)
    except ValueError as reason:
        row.notes.append(f"no table was written: {reason}")
