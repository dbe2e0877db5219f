"""How often default runs converge and their intervals cover, on systems with known answers."""

import warnings

import numpy as np
from _common import Study
from _known_answers import FAMILIES

import qgym

study = Study(
    __file__,
    __doc__,
    systems={"type": int, "help": "how many systems of each family to draw"},
    seed={"type": int, "default": 1},
)
SYSTEM_COUNT = study.arguments.systems or (1 if study.quick else 60)
METRICS = ("mean_sojourn", "p99_sojourn", "late_fraction")
MIN_CONVERGED, MIN_COVERAGE, MIN_FAMILY_COVERAGE = 0.85, 0.93, 0.88


def run_case(family, index):
    """Whether the run converged, its jobs, and whether each interval covers; NaN if unknown."""
    seeds = [study.arguments.seed, list(FAMILIES).index(family), index]
    rng = np.random.default_rng(seeds)
    env, policy, expected = FAMILIES[family](rng)
    budget = {"max_jobs": 3_000_000} if study.quick else {}
    row = qgym.evaluate(env, policy, method="simulate", seed=int(rng.integers(2**32)), **budget)
    covered = dict.fromkeys(METRICS, np.nan)
    for name in expected if row.converged else ():
        value, width = row.get_estimate(name)
        # A converged run that gives a metric no interval counts as a miss.
        covered[name] = float(width is not None and abs(value - expected[name]) <= width)
    outcome = [row.converged, row.details.get("jobs", 0), *covered.values()]
    print(family, index, outcome, *row.notes, flush=True)
    return outcome


warnings.simplefilter("ignore", qgym.ShortRunWarning)
outcomes = {
    family: np.array([run_case(family, index) for index in range(SYSTEM_COUNT)], float)
    for family in FAMILIES
}
outcomes["all"] = np.vstack(list(outcomes.values()))
rows, misses = [], []
for family, found in outcomes.items():
    converged, jobs, *covered = found.T
    coverages = [np.nanmean(column) if np.isfinite(column).any() else None for column in covered]
    shown = ["" if share is None else f"{share:.1%}" for share in coverages]
    rows.append([family, len(found), f"{converged.mean():.1%}", f"{np.median(jobs):,.0f}", *shown])
    required = MIN_COVERAGE if family == "all" else MIN_FAMILY_COVERAGE
    misses += [family] * any(share is not None and share < required for share in coverages)
study.table("coverage", ["family", "systems", "converged", "median jobs", *METRICS], rows)
if (misses or outcomes["all"][:, 0].mean() < MIN_CONVERGED) and not study.quick:
    raise SystemExit(f"Too few runs converged, or coverage is too low for {misses}")
