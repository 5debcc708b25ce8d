"""Progress on standard error: a bar on a terminal or in a notebook, and a line a minute in a batch job's log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)

_LOG_SECONDS = 60


@dataclass
class Clock:
    """Steps are long and end in bursts, one for each worker, so the estimate takes the mean rate since the start.

    >>> Clock(total=8, started=0, done=2, last=20).text(25)
    '2/8, 0:00:25 gone, about 0:00:55 left'
    >>> Clock(total=None, started=0, done=2, last=20).text(25)
    '2 done, 0:00:25 gone'
    """

    total: int | None
    started: float
    done: int = 0
    last: float = 0.0

    def text(self, now: float) -> str:
        count = f"{self.done} done" if self.total is None else f"{self.done}/{self.total}"
        text = f"{count}, {timedelta(seconds=round(now - self.started))} gone"
        if not (self.total and self.done):
            return text
        left = (self.last - self.started) * (self.total / self.done - 1) - (now - self.last)
        return f"{text}, about {timedelta(seconds=round(left))} left" if left >= 1 else text

    def __str__(self) -> str:
        return self.text(time.monotonic())


@contextmanager
def progress_bar(description: str, total: int | None) -> Iterator[Callable[[], None]]:
    """Yield a function that moves the bar on by one."""
    clock, live = Clock(total, time.monotonic()), console.is_terminal or console.is_jupyter
    logged = clock.started
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[clock]}"))
    with Progress(*columns, console=console, transient=True, disable=not live, refresh_per_second=2) as bar:
        task = bar.add_task(description, total=total, clock=clock)

        def advance() -> None:
            nonlocal logged
            clock.done, clock.last = clock.done + 1, time.monotonic()
            bar.advance(task)
            if not live and clock.last - logged >= _LOG_SECONDS:
                logged = clock.last
                console.print(f"{description}: {clock}")

        yield advance


@contextmanager
def telling_of_compilation() -> Iterator[None]:
    """Say so if numba compiles, as it does on first use and after an upgrade."""
    from numba.core import event

    class Listener(event.Listener):
        told = False

        def on_start(self, started: event.Event) -> None:
            if not self.told and started.data["dispatcher"].py_func.__module__.startswith("homer_hep."):
                self.told = True
                console.print("numba is compiling homer-hep's kernels. That takes up to a minute, and is done once.")

        def on_end(self, ended: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
