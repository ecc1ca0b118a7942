"""Signals that ask a run to stop: they unwind it as Ctrl-C does, but never in the middle of a step that must finish."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM")
STOPPING = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))
_received: list[int] = []


class Stopped(BaseException):
    """A signal has asked the command to stop."""

    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[dict[int, Any]]:
    """Gives the handlers that there were. A signal that is ignored, as under nohup, stays so."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {n: old for n in STOPPING if is_main and (old := signal.getsignal(n)) not in (signal.SIG_IGN, None)}
    try:
        for number in before:
            signal.signal(number, handler)
        yield before
    finally:
        for number, old in before.items():
            signal.signal(number, old)


@contextmanager
def unwinding() -> Iterator[None]:
    """Within the block a signal raises `Stopped`, so that half-written files and scratch data are removed."""

    def stop(number: int, _: Any) -> None:
        _received.append(number)
        raise Stopped(number)

    def quietly(lost: Any) -> None:
        if not isinstance(lost.exc_value, Stopped):
            usual(lost)

    usual, sys.unraisablehook = sys.unraisablehook, quietly
    try:
        with _handled_by(stop):
            yield
    finally:
        sys.unraisablehook = usual
        _received.clear()


def received() -> int:
    """The number of the first signal that `unwinding` has met, or 0."""
    return _received[0] if _received else 0


def raise_if_stopped() -> None:
    """A library's callback or destructor can swallow `Stopped`. Its work must then not pass for whole."""
    if _received:
        raise Stopped(_received[0])


class Held:
    """The signals that are waiting."""

    def __init__(self) -> None:
        self.numbers: list[int] = []
        self.handlers: dict[int, Any] = {}

    def pass_on(self) -> None:
        """Let them act now."""
        while self.numbers:
            holder = signal.signal(number := self.numbers.pop(0), self.handlers[number])
            try:
                signal.raise_signal(number)
            finally:
                signal.signal(number, holder)


@contextmanager
def held(*, only_first: bool = False) -> Iterator[Held]:
    """Signals wait for the end of the block, or for `Held.pass_on`. With `only_first`, a second one acts at once."""
    waiting = Held()

    def hold(number: int, _: Any) -> None:
        waiting.numbers.append(number)
        if only_first and len(waiting.numbers) > 1:
            waiting.pass_on()

    try:
        with _handled_by(hold) as waiting.handlers:
            yield waiting
    finally:
        for number in waiting.numbers[:1]:
            signal.raise_signal(number)
