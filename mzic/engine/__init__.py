"""Solves estimating equations and gives their variance. It knows arrays, and no formula or table."""
