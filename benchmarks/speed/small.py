"""The median time of one default fit and its summary at the size of the paper's simulation, over 50 studies."""

import statistics
import time

import mzic

seconds = []
for seed in range(50):
    world = mzic.simulate.paper(subjects=200, periods=100, seed=seed)
    panel, start = world.panel, time.perf_counter()
    world.model.fit(panel).summary()
    seconds.append(time.perf_counter() - start)
print(f"stage median {statistics.median(seconds):.3f}")
