"""`effect ~` at the visits, as the engine takes it."""

import numpy as np
from attrs import evolve

from mzic.engine.blip import BlipDesign
from mzic.formula.layout import Layout
from mzic.sample.inputs import Inputs
from mzic.sample.sample import Sample


def blip_design(sample: Sample) -> tuple[Layout, BlipDesign]:
    inputs, categories = Inputs.of(sample, "effect", sample.visits).conditioned(), sample.data.categories
    layout = inputs.layout
    if layout.per_category:
        columns = [evolve(inputs, category=k).matrix() for k in range(len(categories))]
    else:
        columns = [inputs.matrix()] * len(categories)
    names, _, places = name_terms(layout, categories)
    keys = sample.treatment.keys
    places = places + len(names) * np.arange(len(keys))[:, None, None]
    names = [f"treat[{key['level']}]:{name}" if key else name for key in keys for name in names]
    return layout, BlipDesign(columns, places, names)


def name_terms(layout: Layout, categories: tuple[str, ...]) -> tuple[list[str], list[str], np.ndarray]:
    """The coefficients' names, the formula's term for each, and their places by category and column.

    Each category's own coefficients come first, then the shared ones.
    """
    columns = [(name, block) for block in layout.blocks for name in block.names]
    own = [(name, block) for name, block in columns if block.by_category]
    shared = columns[len(own) :]
    names = [":".join(filter(None, (f"cat[{each}]", name))) for each in categories for name, _ in own]
    names += [name or "Intercept" for name, _ in shared]
    terms = [block.title for _, block in own * len(categories) + shared]
    first, rest = np.arange(len(own)), len(own) * len(categories) + np.arange(len(shared))
    return names, terms, np.array([np.r_[first + k * len(own), rest] for k in range(len(categories))])
