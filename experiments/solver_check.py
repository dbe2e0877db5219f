"""The solver, exact evaluation and simulation against a linear programme, on random systems.

The systems and the programme are those of tests/random_systems.py, on seeds that the tests do not
use. The study fails if any of them disagrees.
"""

import sys
from pathlib import Path

from _common import Study

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from random_systems import disagreements

study = Study(__file__, __doc__)
found = [disagreements(seed) for seed in range(1000, 1003 if study.quick else 4000)]
faults = [fault for each in found for fault in each or ()]
counts = [len(found), found.count(None), len(faults)]
study.table("summary", ["systems", "without a linear programme's answer", "faults"], [counts])
sys.exit("\n".join(faults) or 0)
