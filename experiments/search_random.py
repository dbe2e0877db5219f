"""`search` on ten random networks, on which it was never tuned."""

import warnings

from _common import Study
from _random_networks import random_network
from _search import AGAINST, against

import qgym

study = Study(__file__, __doc__)
warnings.simplefilter("ignore", qgym.ShortRunWarning)
rivals = ["max_pressure"] if study.quick else None
rows = [
    against(study, f"random_{n}", random_network(n), rivals, 600_000, [0])
    for n in range(1 if study.quick else 10)
]
study.table("random_networks", AGAINST, rows)
