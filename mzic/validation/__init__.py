"""Worlds in which a spec is true, and the verdict on a model that is fitted to them."""
