"""Hypothesis, set to try the same examples in every run. Without it, a module that imports this is skipped."""

import pytest

hypothesis = pytest.importorskip("hypothesis")
given, st = hypothesis.given, hypothesis.strategies


def examples(count):
    slow = [hypothesis.HealthCheck.too_slow]
    return hypothesis.settings(
        max_examples=count, derandomize=True, database=None, deadline=None, suppress_health_check=slow
    )
