"""Progress bars on standard error. Unless asked for, they appear only on a terminal or in a notebook."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from attrs import frozen

_DELAY = 2.0
"""Seconds of work before a bar that was not asked for appears."""


@frozen
class Progress:
    """What long work reports to. Without a bar, it does nothing."""

    _bar: Any = None

    def stage(self, name: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(name, refresh=False)
            self._bar.update(0)

    def tick(self) -> None:
        if self._bar is not None:
            self._bar.update()


@contextmanager
def progress_bar(total: int, title: str, show: bool | None) -> Iterator[Progress]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else show):
        yield Progress()
        return
    from tqdm import tqdm

    form = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}]"
    bar = tqdm(total=total, desc=title, delay=0 if show else _DELAY, leave=False, miniters=0, bar_format=form)
    done = threading.Event()

    def keep_time() -> None:
        while not done.wait(0.5):
            bar.update(0)

    clock = threading.Thread(target=keep_time, daemon=True)
    clock.start()
    try:
        yield Progress(bar)
    finally:
        done.set()
        clock.join()
        bar.close()
