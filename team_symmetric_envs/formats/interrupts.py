"""Ctrl-C and SIGTERM: ending a command on either, and holding both back while files are written."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


class Terminated(KeyboardInterrupt):
    """A scheduler or `kill` asked the process to stop."""


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    def stop(number: int, frame: Any) -> None:
        raise Terminated

    with _handlers({signal.SIGTERM: stop}):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal to stop takes effect when the block ends. A second one takes effect at once.

    Zip, pickle and Arrow writers turn an interrupt in their midst into errors of their own.
    """
    stops = (signal.SIGINT, signal.SIGTERM)
    usual: dict[int, Any] = {n: x for n in stops if callable(x := signal.getsignal(n))}
    held: list[tuple[int, Any]] = []

    def hold(number: int, frame: Any) -> None:
        held.append((number, frame))
        if len(held) > 1:
            usual[number](number, frame)

    try:
        with _handlers(dict.fromkeys(usual, hold)):
            yield
    finally:
        if held:
            usual[held[0][0]](*held[0])


@contextmanager
def _handlers(handlers: Mapping[int, Callable[[int, Any], None]]) -> Iterator[None]:
    """Only the main thread gets signals, and may set their handlers."""
    main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, handler) for n, handler in handlers.items()} if main else {}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
