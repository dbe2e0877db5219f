"""The cost of one policy over a finite horizon from empty."""

import copy
from dataclasses import replace

import numpy as np

from qgym.api.diagnostics import check_tails
from qgym.api.estimates import summarise_output
from qgym.api.results import Result
from qgym.engine.policy import Policy, Rule
from qgym.engine.run import Run
from qgym.engine.simulate import simulate
from qgym.engine.system import SPAN, TIME

# A run that passes the horizon by more than this share of it gets a note.
_HARMLESS_OVERRUN = 0.01


def over_horizon(policy: Policy, run: Run, figure: str = "cost") -> Result:
    """The mean over independent runs. Stability plays no part, since every run ends."""
    if isinstance(policy, Rule) and policy.equivalent is not None and not policy.approximate:
        # It is equivalent only in the long run.
        policy = copy.copy(policy)
        policy.equivalent = None
    output = simulate(policy, run)
    spans, runs = output.totals[..., SPAN], len(output.totals)
    if not spans.any():
        raise ValueError("no job was counted within the horizon; raise it")
    lasted = float(output.totals[..., TIME].mean())
    if run.horizon_events is not None:
        # These runs differ in length, and each counts the same.
        output = replace(output, totals=output.totals / spans[..., None])
    with np.errstate(divide="ignore", invalid="ignore"):
        result = summarise_output(policy, output, figure)
    until = f"to time {run.horizon:g}" if run.horizon else f"for {run.horizon_events:,} events"
    result.notes.append(f"from empty {until}" + f", the mean of {runs} runs" * (runs > 1))
    if run.horizon and lasted > (1 + _HARMLESS_OVERRUN) * run.horizon:
        result.notes.append(f"a run ends with a whole step, so they lasted {lasted:.4g} on average")
    if policy.stable is False or policy.infinite:
        result.notes.append("its long-run cost is infinite")
    if shortfall := check_tails(policy.system, max(int(spans.sum()), 1)):
        result.notes.append(shortfall.reason)
    return result
