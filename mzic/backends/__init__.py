"""Nuisance learners, one to a file, behind one protocol."""
