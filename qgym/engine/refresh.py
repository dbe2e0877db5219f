"""Policies that were made before a user's code changed."""

import copy

from qgym.base.compiler import as_kernel
from qgym.base.memo import is_current, refreshed
from qgym.engine.policy import Policy, Rule
from qgym.engine.system import System


def refreshed_policy(policy: Policy, system: System) -> Policy:
    """The policy itself, or a copy whose code and system are as they are now.

    `system` is the current one that it is about to be scored on.
    """
    origin = policy.made_for or policy.system
    if origin is not system and not is_current(origin):
        if policy.bound:
            raise ValueError(
                f"the code of {type(origin).__name__} may have changed since the bound "
                f"'{policy.name}' was made; give its name"
            )
        policy = copy.copy(policy)
        policy.system = system if policy.system == system else refreshed(policy.system)
        policy.made_for = policy.made_for and (system if origin == system else refreshed(origin))
        # What was known of it was known of the old code.
        policy.stable, policy.infinite, policy.known_cost = None, False, None
        if isinstance(policy, Rule):
            policy.equivalent = None
    if isinstance(policy, Rule) and (choose := as_kernel(policy.choose)) is not policy.choose:
        policy = copy.copy(policy)
        policy.choose, policy.equivalent = choose, None
    return policy
