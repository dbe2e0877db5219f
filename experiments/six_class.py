"""The six-class re-entrant network: the optimum of a large box, simulated without the box.

The whole run takes about 10 GB of memory, and a quarter of an hour on one core.
"""

import numpy as np
from _common import Study
from _six_class_box import Box, table_of, without_caps

import qgym

study = Study(__file__, __doc__)
# Classes 1 and 4 hold the long backlogs. Each box's time at its caps shows where to grow.
caps = (5, 2, 3, 4, 3, 1) if study.quick else (64, 6, 15, 35, 15, 2)
jobs = 20_000 if study.quick else 40_000_000

box = Box(caps=caps)
best = qgym.solve(box, max_states=50_000_000, tolerance=1e-5)
rows = [("states", best.details["states"]), ("seconds", best.seconds)]
rows += [("lower", best.lower), ("upper", best.upper), *best.metrics.items()]
study.table("box", ["with caps " + ", ".join(map(str, caps)), "value"], rows)

table = table_of(box, best.controller)
np.savez_compressed(study.folder / "actions.npz", actions=table)
results = qgym.compare(
    "reentrant", {"box": without_caps(table), "threshold": "threshold"}, jobs=jobs
)
rows = [(row.policy, row.cost, row.half_width) for row in results]
study.table("without_caps", ["policy", "mean jobs", "95% half-width"], rows)
print(results)
