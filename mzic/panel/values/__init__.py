"""Columns to numbers, labels, dates and keys, however they are spelled."""
