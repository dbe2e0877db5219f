"""`search` on heavy criss-cross, on many servers, and with hidden state."""

import warnings

from _common import Study
from _search import AGAINST, against, shown, trained

import qgym

study = Study(__file__, __doc__)
warnings.simplefilter("ignore", qgym.ShortRunWarning)
SEEDS = range(1 if study.quick else 3)


rows = []
for servers in [10] if study.quick else [32, 100]:
    env = {"name": "dispatch", "servers": servers, "load": 0.95}
    rows.append(
        against(
            study, f"dispatch_{servers}", env, ["lwl"] if study.quick else None, 2_000_000, SEEDS
        )
    )
if not study.quick:
    belief = [{"name": "belief", "caution": "best"}]
    rows.append(against(study, "spectrum_sensing", "spectrum_sensing", belief, 1_000_000, SEEDS))
study.table("systems", AGAINST, rows)

if not study.quick:
    env, rows = {"name": "criss_cross", "arrival_rate": 0.9}, []
    for seed in SEEDS:
        policy, seconds = trained(study, "criss_cross", env, seed)
        rows.append([seed, shown(qgym.evaluate(env, policy, method="exact")), seconds])
        print("criss_cross", *rows[-1], sep=" | ", flush=True)
    study.table("heavy_criss_cross", ["seed", "exact cost", "seconds"], rows)
