"""What a fit warns of."""

import warnings

import mzic


def said(make):
    """The result of a call, and the text of each `MzicWarning` that it raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = make()
    return result, [str(each.message) for each in caught if each.category is mzic.MzicWarning]
