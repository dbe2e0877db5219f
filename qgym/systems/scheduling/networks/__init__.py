"""Multiclass queueing networks: `network` from any matrices, and three standard cases."""

from qgym.systems.scheduling.networks.classic import CrissCross, NModel, Reentrant
from qgym.systems.scheduling.networks.network import Network

__all__ = ["CrissCross", "NModel", "Network", "Reentrant"]
