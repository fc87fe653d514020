"""Write the retail study as Parquet: FOLDER SUBJECTS.

It is made of copies of one group of subjects, each copy with its own ids and its own noise in the amounts.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mzic

folder, subjects = Path(sys.argv[1]), int(sys.argv[2])
size = min(subjects, 50_000)
world, random = mzic.simulate.retail(size), np.random.default_rng(0)
visits, people, copies = world.tables["visits"], world.tables["subjects"], range(subjects // size)
(folder / "visits").mkdir()
for copy in copies:
    amounts = visits[world.outcomes].mul(random.gamma(100, 0.01, len(visits)), axis=0)
    part = visits.assign(subject=visits["subject"] + copy * size, **amounts)
    part.to_parquet(folder / "visits" / f"{copy:04}.parquet", index=False)
everyone = pd.concat([people.assign(subject=people["subject"] + copy * size) for copy in copies])
everyone.to_parquet(folder / "subjects.parquet", index=False)
world.tables["calendar"].to_csv(folder / "calendar.csv", index=False)
(folder / "retail.mzic").write_text(str(world.model))
(folder / "categories.txt").write_text(" ".join(world.outcomes))
print(f"-- {len(everyone):,} subjects, {len(visits) * len(copies):,} visits")
