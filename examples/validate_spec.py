"""From a new spec to a passing test, before any real data are fitted.

python examples/validate_spec.py
pytest examples/validate_spec.py
"""

import mzic
from mzic.testing import assert_doubly_robust

DRAFT = mzic.Model("""
    treat = discount > 10

    treat   ~ footfall
    visit   ~ treat*loyalty
    outcome ~ footfall + loyalty
    effect  ~ cat
""")

# What we fear: managers discount when it rains, and rain changes what people buy.
FEARED = mzic.Model("treat ~ footfall + rain", "outcome ~ footfall + loyalty + rain")

MENDED = DRAFT.update(str(FEARED))


def test_the_model_is_doubly_robust():
    assert_doubly_robust(MENDED)


if __name__ == "__main__":
    print("The draft, if rain matters:\n")
    print(mzic.check(DRAFT, truth=FEARED, replicates=20, workers=1))
    print("\nWith rain in both models:\n")
    print(mzic.check(MENDED, replicates=20, workers=1))
