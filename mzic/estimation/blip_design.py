"""`effect ~` at the visits, as the engine takes it."""

import numpy as np
from attrs import frozen

from mzic.engine.blip import BlipDesign, Terms
from mzic.formula.layout import Layout
from mzic.sample.inputs import Inputs, conditioned_at, layout_at
from mzic.sample.sample import Sample
from mzic.sample.timeline import Rows
from mzic.shards import Sharded


@frozen(eq=False)
class Blip:
    """The formula's layout, its coefficients, and its columns in each shard."""

    layout: Layout
    terms: Terms
    designs: Sharded[BlipDesign]


def blip_design(sample: Sample) -> Blip:
    layout = conditioned_at(layout_at(sample, "effect", sample.visits), sample.visits)
    categories, keys = sample.data.categories, sample.treatment.keys
    names, _, places = name_terms(layout, categories)
    places = places + len(names) * np.arange(len(keys))[:, None, None]
    names = [f"treat[{key['level']}]:{name}" if key else name for key in keys for name in names]

    def design(rows: Rows) -> BlipDesign:
        columns = [Inputs(layout, rows, k).matrix() for k in range(len(categories) if layout.per_category else 1)]
        return BlipDesign(places, names, columns * (len(categories) // len(columns)))

    return Blip(layout, Terms(places, names), sample.visits.rows.map(design))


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
