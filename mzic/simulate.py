"""Simulated studies whose effect is known, to try a model on or to test one."""

from mzic.simulation.paper import paper
from mzic.simulation.retail import retail
from mzic.simulation.world import World

__all__ = ["World", "paper", "retail"]
