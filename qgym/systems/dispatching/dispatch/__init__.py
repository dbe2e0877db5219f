"""Dispatching jobs of known size to parallel servers.

Hyytiä, Penttinen and Aalto, "Size- and State-Aware Dispatching Problem with Queue-Specific Job
Sizes".
"""

from qgym.systems.dispatching.dispatch.system import Dispatch

__all__ = ["Dispatch"]
