"""Spec text to design matrices."""
