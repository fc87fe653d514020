"""Fits a question to a panel's data: the pipeline, and the other readings of a fit that solve again."""
