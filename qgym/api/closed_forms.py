"""A baseline's figures from its system's theory, in place of simulated ones."""

import math
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from qgym.api.results import Result
from qgym.base.fingerprint import is_built_in
from qgym.base.memo import remembered
from qgym.engine.baselines import baselines_of
from qgym.engine.markov import MarkovSystem
from qgym.engine.policy import Policy
from qgym.engine.system import Prediction, System

ClosedForms = dict[str, Prediction]


@runtime_checkable
class HasTheoryOf(Protocol):
    def theory_of(self, policy: str, options: Mapping[str, Any]) -> list[Prediction]:
        """Closed forms for a baseline with any options, where `theory` has them for only some."""


@remembered(maxsize=8)
def _get_theory(system: System) -> list[Prediction]:
    return system.theory()


def get_closed_forms(policy: Policy, may_solve: bool = False) -> ClosedForms:
    """The finite closed forms by metric, with that of the cost under "cost".

    A Markov system's `theory` often calls the solver, so it is asked only if `may_solve`.
    """
    system, is_markov = policy.system, isinstance(policy.system, MarkovSystem)
    baseline = baselines_of(system).get(policy.name)
    # A user's function may share a baseline's name, and a moved baseline has other parameters.
    if baseline is None or policy.made_for is not system:
        return {}
    # A formula assumes a steady state, and a user's subclass may have changed the dynamics.
    is_inherited = not is_built_in(type(system)) and is_built_in(type(system).theory)
    if policy.stable is False or policy.infinite or is_inherited:
        return {}
    predictions = [
        prediction
        for prediction in (_get_theory(system) if may_solve or not is_markov else [])
        if prediction.policy == policy.name
        and not prediction.approximate
        and {**baseline.defaults, **prediction.options} == policy.options
    ]
    if isinstance(system, HasTheoryOf):
        predictions += system.theory_of(policy.name, policy.options)
    forms = {each.metric: each for each in predictions if math.isfinite(each.value)}
    cost = forms.get("cost") or forms.get(system.cost_name.replace(" ", "_"))
    return forms | ({"cost": cost} if cost else {})


def make_formula_result(policy: Policy, forms: ClosedForms) -> Result:
    """The exact row of a policy whose cost has a closed form. It has no simulated metrics."""
    result = Result(policy.name, float(forms["cost"].value), True)
    result.metrics = {name: float(form.value) for name, form in forms.items() if name != "cost"}
    result.details["closed_form"] = forms["cost"].source
    return result


def apply_closed_forms(
    simulated: Result, policy: Policy, forms: ClosedForms, figure: str
) -> Result:
    """The row with each figure that has a closed form exact, and the others as simulated."""
    exact = {name: float(form.value) for name, form in forms.items() if name != "cost"}
    result = simulated
    if "cost" in forms:
        result = make_formula_result(policy, forms)
        result.details |= simulated.details
        result.details["simulated"] = {"cost": simulated.cost, "half_width": simulated.half_width}
        if simulated.notes:
            result.notes.append(f"the cost is a closed form ({forms['cost'].source})")
            result.notes += [f"of the simulated metrics, {note}" for note in simulated.notes]
    result.metrics = simulated.metrics | exact
    result.metric_half_widths = simulated.metric_half_widths | dict.fromkeys(exact, 0.0)
    result.replicates = [] if figure in forms else simulated.replicates
    return result
