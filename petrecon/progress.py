"""Progress of long work: a bar with time left in a terminal or notebook, plain lines in a pipe."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from petrecon.files.signals import raise_if_stopped

T = TypeVar("T")
Update = Callable[[float], None]

_SECONDS_BETWEEN_LINES = 10.0
_shown: ContextVar[bool | None] = ContextVar("shown", default=None)


@contextmanager
def shown(show: bool = True) -> Iterator[None]:
    """Show or hide progress inside the block. Without this it shows in notebooks only."""
    token = _shown.set(show)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def task(description: str) -> Iterator[Update]:
    """A function to call with the finished fraction, 0 to 1. Tasks within a task stay silent."""
    with _shown_task(description) as show:

        def update(fraction: float) -> None:
            raise_if_stopped()
            show(fraction)

        yield update


@contextmanager
def _shown_task(description: str) -> Iterator[Update]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    show = _shown.get()
    if not (console.is_jupyter if show is None else show):
        yield lambda fraction: None
    elif console.is_terminal and not console.is_jupyter:
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            *progress.Progress.get_default_columns()[1:],
        )
        with shown(False), progress.Progress(*columns, console=console, transient=True) as bar:
            identifier = bar.add_task(description, total=1.0)
            yield lambda fraction: bar.update(identifier, completed=fraction)
    else:
        with shown(False):
            yield _plain_lines(description)


def _plain_lines(description: str) -> Update:
    started = printed = time.monotonic()
    print(f"{description} ...", file=sys.stderr, flush=True)

    def update(fraction: float) -> None:
        nonlocal printed
        now = time.monotonic()
        if now - printed > _SECONDS_BETWEEN_LINES and 0 < fraction < 1:
            printed = now
            left_s = (now - started) * (1 - fraction) / fraction
            print(f"{description}: {fraction:.0%}, about {left_s:.0f} s left", file=sys.stderr, flush=True)

    return update


def track(items: Iterable[T], description: str) -> Iterator[T]:
    """Iterate, showing progress."""
    listed = list(items)
    with task(description) as update:
        for done, item in enumerate(listed, 1):
            yield item
            update(done / len(listed))
