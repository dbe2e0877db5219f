"""A replay's intervals, from replays of resampled traces. docs/fitting.md has the method."""

import math

import numpy as np

from qgym.api.estimates import compute_statistics
from qgym.api.results import Result
from qgym.api.rounding import add_rounding_interval
from qgym.engine.policy import Policy
from qgym.engine.run import Run
from qgym.engine.simulate import replay_once, simulated_policy
from qgym.engine.statistics import half_width
from qgym.workload.bootstrap import ResampledFile, blocks_of
from qgym.workload.traces import TraceFile, given_sizes
from qgym.workload.traces.summary import span_text

# A block should outlast the queue's memory, for which the longest sojourns stand.
_SOJOURNS_PER_BLOCK = 4


def add_bootstrap(result: Result, policy: Policy, run: Run, figure: str) -> None:
    """Give the row intervals, by the bootstrap or else for the rounding of the trace's clock.

    The estimates stay the replay's own.
    """
    system = simulated_policy(policy).system
    file = getattr(system, "trace", None)
    if not (isinstance(file, TraceFile) and file.bootstrap):
        add_rounding_interval(result, policy, run.seed, figure)
        return
    blocks, draws = blocks_of(file, given_sizes(system)), []
    for seed in np.random.SeedSequence([file.seed, run.seed]).generate_state(run.replications):
        other = system.replace(trace=ResampledFile(**file.values(), draw=int(seed)))
        draws.append(compute_statistics(other, replay_once(policy, other, int(seed))))
    # Draws from m stretches vary less than new ones would, by (m - 1) / m.
    scale = math.sqrt(len(draws) * blocks.choices / (blocks.choices - 1))
    pseudo = {}
    for name, value in {"cost": result.cost, **result.metrics}.items():
        values = np.array([draw.get(name, math.nan) for draw in draws])
        # Spread so that their mean has the draws' deviation as its error, and pairs work as ever.
        pseudo[name] = value + scale * (values - values.mean())
    widths = {name: half_width(values) for name, values in pseudo.items()}
    result.exact, result.half_width, result.metric_half_widths = (
        False,
        widths.pop("cost"),
        {**widths},
    )
    result.replicates = pseudo[figure].tolist()
    result.details["bootstrap"] = {
        "resamples": len(draws),
        "block": blocks.length,
        "period": blocks.period,
    }
    longest = result.metrics.get("p99_sojourn", result.metrics.get("mean_sojourn", 0.0))
    stretch = getattr(getattr(system, "replay", None), "stretch", 1.0)
    if not blocks.period and _SOJOURNS_PER_BLOCK * longest > blocks.length * stretch:
        result.notes.append(
            f"the queue outlasts the bootstrap's blocks of {span_text(blocks.length)}, so the "
            "interval is unreliable; set trace.bootstrap to a longer block, in seconds"
        )
