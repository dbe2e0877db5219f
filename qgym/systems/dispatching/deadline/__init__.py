"""Dispatching jobs of one size, with deadlines, to parallel servers.

Hyytiä, Righter, Bilenne and Wu, "Dispatching fixed-sized jobs with multiple deadlines to parallel
heterogeneous servers".
"""

from qgym.systems.dispatching.deadline.baselines import Deadline

__all__ = ["Deadline"]
