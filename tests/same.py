"""Compares all that two fits say."""

from contextlib import suppress

import numpy as np
from pandas.testing import assert_frame_equal

import mzic


def assert_same(found, expected):
    np.testing.assert_allclose(found.tidy(), expected.tidy(), rtol=0, atol=1e-8)
    assert_frame_equal(found.effects(), expected.effects(), rtol=0, atol=1e-8)
    assert found.notes == expected.notes
    for name, table in expected.diagnostics().tables.items():
        assert_frame_equal(found.diagnostics().tables[name], table, rtol=1e-6, atol=1e-7, obj=name)
    for role, nuisance in expected.nuisances.items():
        np.testing.assert_allclose(found.nuisances[role].predictions, nuisance.predictions, rtol=1e-7, atol=1e-9)
        with suppress(mzic.SpecError):
            assert_frame_equal(found.nuisances[role].tidy(), nuisance.tidy(), rtol=1e-6, atol=1e-7)
