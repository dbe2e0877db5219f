"""The checkpoint's format: which system a checkpoint belongs to, and how older ones are read.

Format 1 kept the uniformisation bounds inside each Markov state, and knew its system only by a
digest of the compiled constants. It also kept the timers of `priority_retrial` as the bits of
floats, among integers. Format 2 has plain states, and lists the parameters.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from qgym.agents.learned import Arrays
from qgym.agents.store import CARD
from qgym.base.limits import MAX_TRACE_ROWS
from qgym.engine.markov import MarkovState, MarkovSystem, MarkovTotals
from qgym.engine.system import System
from qgym.systems.retrial.priority_events import Observation, TimedTotals
from qgym.workload.traces import replay_of

FORMAT = 2


def describe_system(system: System) -> dict[str, Any]:
    """What a later release needs to recognise the system, whatever its constants are by then."""
    digest = None
    if replay := replay_of(system):
        jobs = replay.trace
        if jobs.intervals and jobs.job_count > MAX_TRACE_ROWS:
            columns = [jobs.intervals.edges, jobs.intervals.counts]
        else:
            columns = [c for c in (jobs.times, jobs.sizes, jobs.estimates) if c is not None]
        digest = hashlib.sha256(b"".join(column.tobytes() for column in columns)).hexdigest()
    return {"class": type(system).__name__, "parameters": system.spec(), "trace": digest}


def is_same_system(system: System, about: dict[str, Any], policy_folder: Path) -> bool:
    """Whether the checkpoint that `about` describes was trained on this system.

    A system's `key` settles that only within one release, so this goes by its parameters.
    """
    now = describe_system(system)
    with suppress(OSError, ValueError, KeyError, TypeError):
        if about["format"] == 1:
            # The policy's card beside it lists the parameters.
            card = json.loads((policy_folder / CARD).read_bytes())
            parameters = {k: v for k, v in card["env"].items() if k != "name"}
            alike = card["observation"] == [v.name for v in system.observed]
        else:
            parameters = about["system"]["parameters"]
            alike = all(about["system"][key] == now[key] for key in ("class", "trace"))
        return alike and type(system).create(**parameters).key == system.key
    return False


def migrated(system: System, version: int, arrays: Arrays) -> Arrays:
    """A learner's arrays in today's format."""
    if version >= FORMAT:
        return arrays
    return {
        name: _plain_states(system, array) if name.endswith("states") else array
        for name, array in arrays.items()
    }


def _plain_states(system: System, states: np.ndarray) -> np.ndarray:
    if system.totals_layout is TimedTotals:
        counts, timers = np.hsplit(states, [Observation.length()])
        return np.hstack([counts, np.ascontiguousarray(timers).view(np.float64)])
    if not isinstance(system, MarkovSystem) or system.totals_layout is not MarkovTotals:
        return states
    view = MarkovState(
        np.zeros((len(states), len(system.initial_state())), np.int64), system.step_constants
    )
    view.variables = states[:, : len(system.variables)]
    view.sampled, view.due = states[:, -2:].T
    return view.flat
