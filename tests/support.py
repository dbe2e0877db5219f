"""Checks that many test files share."""

import warnings

import pytest
from system_facts import all_facts

import qgym
from qgym.systems import REGISTRY

CONTROLLED = [name for name, entry in REGISTRY.items() if entry.decision]
# A 95% half-width on 15 degrees of freedom is 2.13 standard errors, so two of them are 4.3:
# a correct simulation misses that once in 1,500 seeds.
HALF_WIDTHS = 2


def assert_covers(value, half_width, expected):
    """A simulated value agrees with `expected`, and is sharp enough for that to mean something."""
    assert abs(value - expected) <= HALF_WIDTHS * half_width + 1e-9 * abs(expected), (
        f"{value} +- {half_width} misses {expected}"
    )
    assert half_width <= 0.25 * abs(expected) or expected == 0, f"{half_width} is too wide"


def assert_theory_matches_simulation(env, **run):
    findings = [f for f in qgym.analyze(env, **run) if None not in (f.theory, f.simulated)]
    assert findings
    for finding in findings:
        assert_covers(finding.simulated, finding.half_width, finding.theory)


def short_run(env, policy, jobs=20_000, **run):
    """A simulation whose interval does not matter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qgym.ShortRunWarning)
        return qgym.evaluate(env, policy, method="simulate", jobs=jobs, **run)


def solve_or_skip(name, system):
    """The optimum. Only a system that is listed as having none may skip the test instead."""
    try:
        return qgym.solve(system)
    except qgym.TooLargeError:
        if all_facts()[name].solvable:
            raise
        pytest.skip("no optimum is within reach")
