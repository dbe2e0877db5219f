"""Charging the simulator's compiled loop to a budget of steps."""

import math
from typing import Any

from qgym.base.budget import current_budget
from qgym.base.compiler import Kernel
from qgym.engine.system import SPAN, WAITING


def counted(loop: Kernel) -> Kernel:
    """The loop itself, or under a budget one that pays for each decision before making it.

    The loop does not say how many decisions it made. So it is given a quarter of those that its
    span seems to have room for, again and again. The count errs only upwards, and by a few.
    """
    if (budget := current_budget()) is None:
        return loop

    def charged(*arguments: Any) -> int:
        *given, totals, span, steps, status = arguments
        began, done = totals[SPAN], 0
        while done < steps and totals[SPAN] < span:
            passed = totals[SPAN] - began
            room = (span - totals[SPAN]) * done / passed if passed > 0 else math.inf
            chunk = 1 if status == WAITING else max(int(min(room / 4, done, steps - done)), 1)
            budget.charge(0 if status == WAITING else chunk)
            status, done = loop(*given, totals, span, chunk, status), done + chunk
            if status > WAITING:
                break
        return status

    return charged
