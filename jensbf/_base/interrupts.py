"""Ctrl-C while compiled code runs.

Python raises KeyboardInterrupt in the main thread, which may then be waiting within JAX while another thread calls a
simulator for hours. But it also writes each signal's number to a wakeup socket at once, which any thread can read.
"""

import contextlib
import os
import re
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

Outputs = TypeVar("Outputs")
_LISTENING: list[socket.socket] = []


def _signals(reader: socket.socket) -> bytes:
    try:
        return reader.recv(4096, socket.MSG_PEEK)
    except OSError:
        return b""


def check_interrupt() -> None:
    if any(signal.SIGINT in _signals(reader) for reader in _LISTENING[:]):
        raise KeyboardInterrupt


def _finished(outputs: Outputs) -> Outputs:
    try:
        return jax.block_until_ready(outputs)
    except KeyboardInterrupt:
        # The computation goes on behind, until its next call to Python hears of it.
        with contextlib.suppress(RuntimeError, ValueError):
            jax.block_until_ready(outputs)
        raise


def listening(compute: Callable[[], Outputs]) -> Outputs:
    """`compute()`, during which `check_interrupt` hears of Ctrl-C. A program's own handler is left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or _LISTENING or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return compute()
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            _LISTENING.append(reader)
            return _finished(compute())
        finally:
            # A pending KeyboardInterrupt is raised after the first call, so nothing that matters may follow it.
            del _LISTENING[:]
            signal.set_wakeup_fd(earlier)
            # An event loop that had a wakeup socket of its own must miss no signal.
            if earlier != -1 and (heard := _signals(reader)):
                with contextlib.suppress(OSError):
                    os.write(earlier, heard)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """JAX turns whatever a callback raises into an error of its own, which `except Exception` would swallow."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if re.search(r"^(.*callback: )?KeyboardInterrupt\b", str(error), re.MULTILINE):
            raise KeyboardInterrupt from None
        raise
