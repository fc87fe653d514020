"""Write the retail study as CSV files: FOLDER [subjects=N periods=N regions=N categories=N]."""

import sys
from pathlib import Path

import pyarrow as pa
from pyarrow import csv

import mzic

folder, sizes = Path(sys.argv[1]), dict(each.split("=") for each in sys.argv[2:])
world = mzic.simulate.retail(**{name: int(value) for name, value in sizes.items()})
for name, frame in world.tables.items():
    table = pa.Table.from_pandas(frame, preserve_index=False)
    if "time" in frame:
        table = table.set_column(frame.columns.get_loc("time"), "time", table["time"].cast(pa.date32()))
    csv.write_csv(table, folder / f"{name}.csv", csv.WriteOptions(quoting_style="none"))
(folder / "retail.mzic").write_text(str(world.model))
(folder / "categories.txt").write_text(" ".join(world.outcomes))
print(f"-- {world}, {(world.tables['visits']['time'] >= world.tables['calendar']['time'].min()).sum():,} in the study")
