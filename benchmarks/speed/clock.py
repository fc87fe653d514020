"""Prints how long each stage of a process took, for the benchmark to read."""

import time


class Clock:
    def __init__(self, first):
        self.name, self.since = first, time.perf_counter()

    def stage(self, name):
        now = time.perf_counter()
        print(f"stage {self.name} {now - self.since:.3f}", flush=True)
        self.name, self.since = name.split()[0], now

    def tick(self):
        """With `stage`, this lets a clock stand in for mzic's progress bar."""
