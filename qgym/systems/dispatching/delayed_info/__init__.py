"""Holding or sending jobs when the news of completions comes late.

Litvak and Yechiali, "Routing in Queues with Delayed Information".

Every arrival and every piece of news brings one decision, even if no job is held. So all stable
policies decide equally often, and a controller with a memory misses nothing that it could know.
"""

from qgym.systems.dispatching.delayed_info.baselines import (
    DelayedInfo,
    LaggedDelayedInfo,
    MarkovDelayedInfo,
    RevealedDelayedInfo,
    TimedDelayedInfo,
)

__all__ = [
    "DelayedInfo",
    "LaggedDelayedInfo",
    "MarkovDelayedInfo",
    "RevealedDelayedInfo",
    "TimedDelayedInfo",
]
