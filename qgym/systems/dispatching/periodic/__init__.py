"""Dispatching jobs that arrive at fixed intervals to parallel exponential servers.

Hyytiä, Magnússon and Righter, "Controlling Queues with Constant Interarrival Times".
"""

from qgym.systems.dispatching.periodic.baselines import PeriodicDispatch

__all__ = ["PeriodicDispatch"]
