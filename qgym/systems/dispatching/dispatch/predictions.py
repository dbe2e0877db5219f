"""The closed forms that hold for given parameters."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from qgym.engine.histogram import PERCENTILES
from qgym.engine.system import Prediction
from qgym.systems.dispatching.dispatch import static
from qgym.systems.dispatching.dispatch.jobs import MOST_METERED
from qgym.systems.dispatching.dispatch.model import DispatchModel
from qgym.systems.dispatching.dispatch.plans import Base, Plan, make_plan
from qgym.systems.dispatching.dispatch.stability import below_one
from qgym.theory.erlang import erlang_c, get_sojourn_quantile
from qgym.theory.mg1 import SIZE_BASED
from qgym.workload import Exponential, Poisson


def predictions(system: DispatchModel) -> list[Prediction]:
    if system.finite or not isinstance(system.arrivals, Poisson):
        return []
    if system._slots > 1:
        return list(_predict_multi_slot(system))
    found = list(_static(system))
    if system._identical and system.discipline == "fifo" and isinstance(system.sizes, Exponential):
        found += _exponential(system)
    return found


def _predict_multi_slot(system: DispatchModel) -> Iterator[Prediction]:
    """Erlang C. Under processor sharing its mean holds for any size distribution."""
    if not system._identical:
        return
    exponential, queues = isinstance(system.sizes, Exponential), []
    if exponential or system.discipline == "ps":
        source = "M/G/c-PS" if system.discipline == "ps" else "M/M/c"
        queues.append(("random", system._slots, f"independent {source} queues"))
    if exponential:
        queues.append(("central_queue", system.servers * system._slots, "M/M/K"))
    service, load = system._mean_size / system._speeds[0], system._load
    for policy, slots, source in queues:
        wait = service * float(erlang_c(slots, slots * load)) / (slots * (1 - load))
        yield Prediction("mean_sojourn", service + wait, source, policy)


def _is_mg1(system: DispatchModel, plan: Plan) -> bool:
    """The formulas are for true sizes, so neither the plan nor the servers may use estimates."""
    uses_estimates = system._estimated and (plan.reads_sizes or system.discipline in SIZE_BASED)
    return system._slots == 1 and not uses_estimates


def _static(system: DispatchModel) -> Iterator[Prediction]:
    bases: list[Base] = ["random"]
    if system._varied:
        bases += ["min_effort"]
    elif system.servers <= MOST_METERED:
        bases += ["sita", "sita_optimal"]
    for base in bases:
        plan, source = make_plan(system, base), "independent M/G/1 queues"
        if below_one(plan.loads) and _is_mg1(system, plan):
            sojourn = static.mean_sojourn(plan.feeds, plan.rate, system.discipline)
            yield Prediction("mean_sojourn", sojourn, source, base)
            if system.servers <= MOST_METERED:
                yield Prediction("utilisation_0", plan.loads[0], source, base)


def static_predictions(
    system: DispatchModel, name: Any, options: Mapping[str, Any]
) -> list[Prediction]:
    """The means under a static baseline, whatever its options; nothing for any other."""
    if name not in get_args(Base) or system.finite or not isinstance(system.arrivals, Poisson):
        return []
    plan = make_plan(system, name, **options)
    if not _is_mg1(system, plan):
        return []
    sojourn = static.mean_sojourn(plan.feeds, plan.rate, system.discipline)
    means = {
        "mean_sojourn": sojourn,
        "mean_wait": sojourn - plan.loads.sum() / plan.rate,
        "mean_jobs": plan.rate * sojourn,
    }
    return [Prediction(*mean, "independent M/G/1 queues", name, options) for mean in means.items()]


def _exponential(system: DispatchModel) -> Iterator[Prediction]:
    from scipy.optimize import brentq

    count, load, service = system.servers, system._load, system.servers / system._capacity
    for name, share in reversed(PERCENTILES.items()):
        yield Prediction(name, -service * math.log1p(-share) / (1 - load), "M/M/1", "random")

    # The chance of not waiting solves an equation in the transform of the Erlang gaps.
    def excess(idle: float) -> float:
        return 1 + math.expm1(-count * math.log1p(idle / (count * load))) / idle

    idle = brentq(excess, (1 - load) / 2, 1.0, xtol=1e-300)
    if system._dispatchers == 1:
        yield Prediction("mean_sojourn", service / idle, "Erlang arrivals to each server", "rr")
    wait = service * float(erlang_c(count, count * load)) / (count * (1 - load))
    policy = "lwl" if system._informed else "central_queue"
    yield Prediction("mean_sojourn", service + wait, "M/M/K", policy)
    yield Prediction("mean_wait", wait, "M/M/K", policy)
    yield Prediction("mean_jobs", system._rate * (service + wait), "M/M/K", policy)
    for name, share in PERCENTILES.items():
        quantile = get_sojourn_quantile(count, count * load, share)
        yield Prediction(name, service * quantile, "M/M/K", policy)
