"""What the studies of `search` share. Each keeps its runs, and goes on from them."""

from _common import get_half_width

import qgym

# Mean jobs from 2 stations up, by layout and SCV: the best learner, and c-mu. From Che, Dong and
# Namkoong, "Differentiable Discrete Event Simulation for Queuing Network Control".
PUBLISHED_BEST = {
    ("reentrant_1", 1): [13.6, 22.0, 29.7, 36.2, 45.7, 52.8, 60.2, 67.7, 77.8],
    ("reentrant_2", 1): [13.7, 21.6, 29.8, 36.2, 45.6, 51.4, 59.8, 68.4, 75.5],
    ("reentrant_1", 2.28): [29.9, 45.6, 61.1, 76.9, 91.5, 108.0],
    ("reentrant_2", 2.28): [30.7, 43.4, 58.9, 73.8, 92.1, 104.2],
}
PUBLISHED_CMU = {
    ("reentrant_1", 1): [17.4, 23.3, 33.0, 40.2, 48.5, 55.2, 64.9, 71.1, 87.7],
    ("reentrant_2", 1): [18.8, 24.2, 35.1, 44.8, 52.4, 56.0, 66.6, 72.0, 80.6],
    ("reentrant_1", 2.28): [37.8, 50.2, 70.0, 81.7, 101.1, 116.3],
    ("reentrant_2", 2.28): [39.4, 52.4, 70.9, 81.5, 104.3, 116.6],
}
# No training or validation uses this seed.
FRESH = 1_000_000
_QUICK = {"steps": 50_000, "validations": 1, "validation_jobs": 10_000}


def reentrant(layout, stations, scv=1):
    env = {"name": "network", "layout": layout, "stations": stations}
    return env if scv == 1 else {**env, "service_scv": scv, "arrival_scv": scv}


def trained(study, name, env, seed=0):
    """The policy, and its processor seconds. A run in the study's folder is not repeated."""
    out = study.folder / "runs" / f"{name}_{seed}"
    run = {"seed": seed, "out": out, "resume": out.exists(), "jobs": 10_000, "gap": False}
    result = qgym.train(env, "search", **run, **(_QUICK if study.quick else {}))
    return result.controller, round(result.details["training_seconds"])


def shown(row):
    if not row.stable:
        return "unstable"
    return f"{row.cost:.4f}" if row.exact else f"{row.cost:.5g} ± {get_half_width(row):.2g}"


def from_empty(study, scv, interval):
    """The published protocol: 100 runs of 200,000 events. `interval` is theirs, as a share."""
    events, runs = (2000, 4) if study.quick else (200_000, 100)
    rows = []
    for layout in ["reentrant_1"] if study.quick else ["reentrant_1", "reentrant_2"]:
        figures = zip(PUBLISHED_BEST[layout, scv], PUBLISHED_CMU[layout, scv], strict=True)
        for stations, (best, cmu) in enumerate(list(figures)[: 1 if study.quick else None], 2):
            env = reentrant(layout, stations, scv)
            policy, seconds = trained(study, f"{layout}_{stations}", env)
            run = {"horizon_events": events, "replications": runs, "seed": FRESH}
            ours, our_cmu = qgym.compare(env, [policy, "cmu"], **run)
            verdict = "within" if ours.cost <= best * (1 + interval) else "behind"
            if ours.cost + get_half_width(ours) < best * (1 - interval):
                verdict = "clearly ahead"
            rows.append(
                [layout, 3 * stations, shown(ours), best, verdict, shown(our_cmu), cmu, seconds]
            )
            print(*rows[-1], sep=" | ", flush=True)
    header = ["layout", "classes", "search", "published best", "verdict", "our c-mu", "their c-mu"]
    study.table("from_empty", [*header, "seconds"], rows)


def against(study, name, env, rivals, jobs, seeds):
    """The median seed beside the best rival, with their paired difference."""
    runs = [trained(study, name, env, seed) for seed in seeds]
    run = {"jobs": jobs // 200 if study.quick else jobs, "seed": FRESH, "method": "simulate"}
    scores = sorted((qgym.evaluate(env, p, **run) for p, _ in runs), key=lambda row: row.cost)
    rough = qgym.compare(env, rivals, **{**run, "jobs": run["jobs"] // 4})
    best = min(rough, key=lambda row: row.cost)
    ours, rival = qgym.compare(env, [scores[len(scores) // 2].controller, best.controller], **run)
    width = (ours.excess_half_width or rival.excess_half_width or 0) / rival.cost
    change = f"{ours.cost / rival.cost - 1:+.1%} ± {width:.1%}"
    spread = f"{scores[0].cost:.4g} to {scores[-1].cost:.4g}"
    row = [name, shown(ours), spread, best.policy, shown(rival), change, max(s for _, s in runs)]
    print(*row, sep=" | ", flush=True)
    return row


AGAINST = ["system", "median seed", "all seeds", "best heuristic", "its cost", "change", "seconds"]
