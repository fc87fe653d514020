"""Worlds with a known effect, and the studies that are run on them."""
