"""Calling a simulator many times: in turn, or on the workers of an executor."""

import concurrent.futures
import functools
import threading
import traceback
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.data.arrays import as_tree
from .._base.interrupts import check_interrupt

# One for all simulators, since two functions may wrap one library.
_ONE_AT_A_TIME = threading.RLock()
_THREAD = threading.local()
_POLL_SECONDS = 0.1


class Crash(NamedTuple):
    """An error as text, which any executor can send back. After a `fatal` one nothing more can be run."""

    summary: str
    details: str
    fatal: bool = False

    @classmethod
    def of(cls, error: BaseException) -> "Crash":
        said = getattr(error, "stderr", None) or getattr(error, "output", None)
        said = said.decode(errors="replace") if isinstance(said, bytes) else said if isinstance(said, str) else ""
        summary = f"{type(error).__name__}: {error} {said.strip()}".strip()
        return cls(summary, "".join(traceback.format_exception(error)) + said)


def within_simulator() -> bool:
    """Whether this thread is in one, so that a run which it starts must not wait for it to end."""
    return getattr(_THREAD, "depth", 0) > 0


def _attempt(function: Callable, arguments: Callable[[], list] | list) -> Any:
    """It runs on the worker, so the result is copied before the next call can write to it."""
    _THREAD.depth = getattr(_THREAD, "depth", 0) + 1
    try:
        result = function(*(arguments() if callable(arguments) else arguments))
        return jax.tree.map(np.array, as_tree("the external function's result", result))
    except (Exception, SystemExit) as error:  # A script's `main` tells of a failure by `sys.exit`.
        crash, frames = Crash.of(error), traceback.extract_tb(error.__traceback__)[1:]
        own = [each for each in frames if not Path(each.filename).is_relative_to(Path(__file__).parents[1])]
        place = "".join(f" (from {Path(each.filename).name}, line {each.lineno})" for each in own[:1])
        return crash._replace(summary=crash.summary + place)
    finally:
        _THREAD.depth -= 1


def _broken(error: BaseException) -> Crash:
    crash = Crash.of(error)
    return Crash(f"the executor can run nothing more, so make a new one. {crash.summary}", crash.details, True)


def _submit(executor: concurrent.futures.Executor, task: Callable) -> concurrent.futures.Future:
    try:
        return executor.submit(task)
    except Exception as error:
        refused: concurrent.futures.Future = concurrent.futures.Future()
        refused.set_result(_broken(error) if isinstance(error, RuntimeError) else Crash.of(error))
        return refused


def _await(futures: list[concurrent.futures.Future]) -> None:
    while not all(future.done() for future in futures):
        check_interrupt()
        concurrent.futures.wait(futures, _POLL_SECONDS)


def _collect(future: concurrent.futures.Future) -> Any:
    _await([future])
    try:
        return future.result()
    except concurrent.futures.BrokenExecutor as error:
        return _broken(error)
    except Exception as error:
        return Crash.of(error)


class Call(NamedTuple):
    """After a crash that ends a run, the later calls of that `run` are not made."""

    run: Hashable
    arguments: Callable[[], list]


def call_all(
    function: Callable,
    calls: Sequence[Call],
    read: Callable[[Any], Any],
    *,
    executor: concurrent.futures.Executor | None,
    stop: bool,
    nested: bool,
) -> dict[int, Any]:
    """By each call's index, `read(result)` or a `Crash`. They are gathered in order, so timing cannot change them."""
    futures: list[concurrent.futures.Future] = []
    results, ended = {}, set()

    def result(index: int) -> Any:
        check_interrupt()
        if executor is not None:
            return _collect(futures[index])
        with threading.RLock() if nested else _ONE_AT_A_TIME:
            return _attempt(function, calls[index].arguments)

    try:
        for call in calls if executor is not None else ():
            futures.append(_submit(executor, functools.partial(_attempt, function, call.arguments())))  # type: ignore
        for index, call in enumerate(calls):
            if call.run in ended:
                continue
            value = result(index)
            try:
                results[index] = value = value if isinstance(value, Crash) else read(value)
            except (TypeError, ValueError) as error:
                results[index] = value = Crash.of(error)
            if isinstance(value, Crash) and (stop or value.fatal):
                ended.add(call.run)
                for other, future in zip(calls, futures, strict=False):
                    if other.run == call.run:
                        future.cancel()
    finally:
        running = [future for future in futures if not future.cancel()]
    _await(running)
    return results
