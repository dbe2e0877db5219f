"""`search` on the 18 exponential re-entrant lines: from empty as published, and in steady state."""

import warnings

from _common import Study
from _search import FRESH, from_empty, reentrant, shown, trained

import qgym

study = Study(__file__, __doc__)
warnings.simplefilter("ignore", qgym.ShortRunWarning)

rows, jobs = [], 10_000 if study.quick else 4_000_000
for stations in [2] if study.quick else [3, 5, 10]:
    env = reentrant("reentrant_1", stations)
    seeds = range(1 if study.quick else 3)
    runs = [trained(study, f"reentrant_1_{stations}", env, seed) for seed in seeds]
    scores = [qgym.evaluate(env, policy, jobs=jobs, seed=FRESH) for policy, _ in runs]
    scores.sort(key=lambda row: row.cost)
    rivals = ["cmu"] if study.quick else None
    best = min(qgym.compare(env, rivals, jobs=jobs // 10, seed=FRESH), key=lambda row: row.cost)
    rival = qgym.evaluate(env, best.controller, jobs=jobs, seed=FRESH)
    costs = shown(scores[len(scores) // 2]), f"{scores[0].cost:.4g} to {scores[-1].cost:.4g}"
    seconds = max(seconds for _, seconds in runs)
    rows.append([3 * stations, *costs, f"{best.policy} {best.options}", shown(rival), seconds])
    print(*rows[-1], sep=" | ", flush=True)
header = ["classes", "median seed", "three seeds", "best tuned heuristic", "its cost", "seconds"]
study.table("steady_state", header, rows)

from_empty(study, scv=1, interval=0.02)
