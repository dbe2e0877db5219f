"""What a policy must know to run. Each level includes those before it.

A baseline states its own level. Any other policy may read all of the observation, so it needs at
most the level that its system names in `reveals`.
"""

from qgym.engine.policy import Policy
from qgym.engine.system import System

NOTHING, QUEUE_LENGTHS, JOB_SIZES = LEVELS = ("nothing", "queue lengths", "job sizes")


def at_most(system: System) -> str | None:
    """The level of a policy of which only the observation is known, if the system names one."""
    level = getattr(system, "reveals", None)
    # A user's parameter may happen to have this name.
    return f"at most {level}" if isinstance(level, str) and level in LEVELS else None


def needs_of(policy: Policy) -> str | None:
    """A bound may see more than any level says."""
    return policy.needs or (None if policy.bound else at_most(policy.system))
