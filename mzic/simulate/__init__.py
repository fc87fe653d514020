"""Simulated studies whose effect is known, to try a model on or to test one."""

from mzic.simulate.paper_world import paper
from mzic.simulate.retail_world import retail
from mzic.simulate.world import World

__all__ = ["World", "paper", "retail"]
