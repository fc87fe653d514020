"""Released estimates and errors stay as they are."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.frozen.fits import FITS, figures

FROZEN = pd.read_csv(Path(__file__).with_name("fits.csv"), index_col=["fit", "term"])


@pytest.mark.parametrize("name", FITS)
def test_a_sound_fit_keeps_its_digits(name):
    found, frozen = figures(name), FROZEN.loc[name]
    assert list(found.index) == list(frozen.index)
    np.testing.assert_allclose(found, frozen, rtol=0, atol=1e-10)
