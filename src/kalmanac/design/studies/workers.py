"""Run tasks here, or on any executor, and take their answers in order."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import cloudpickle

from kalmanac.errors import InputError, held_warnings, warn

Answer = TypeVar("Answer")

# Tasks handed out and not yet taken back. It bounds the memory, and the workers kept busy.
IN_FLIGHT = 256
MOST_WARNINGS = 4


def in_order(
    work: Callable[[int], Answer], tasks: Iterable[int], executor: Any
) -> Iterator[Answer]:
    """Yield ``work(task)`` for each task. The warnings of other processes are given in this one."""
    if executor is None:
        yield from map(work, tasks)
        return
    if not callable(getattr(executor, "submit", None)):  # foreign
        raise InputError(
            "executor must be a concurrent.futures.Executor or a Dask client, such as "
            f"ProcessPoolExecutor(), not {executor!r}."
        )
    packed, pending = cloudpickle.dumps(work), deque[Any]()
    try:
        for task in tasks:
            pending.append(executor.submit(_unpacked, packed, task))
            if len(pending) >= IN_FLIGHT:
                yield _taken(pending.popleft())
        while pending:
            yield _taken(pending.popleft())
    finally:
        for future in pending:
            future.cancel()


@contextmanager
def warning_once() -> Iterator[None]:
    """Hold back the warnings of work that repeats, and then give the first few distinct ones."""
    with held_warnings() as messages:
        yield
    for message in list(messages)[:MOST_WARNINGS]:
        warn(message)


def _unpacked(work: bytes, task: int) -> tuple[Any, list[str]]:
    with held_warnings() as messages:
        answer = pickle.loads(work)(task)
    return answer, list(messages)


def _taken(future: Any) -> Any:
    answer, messages = future.result()
    for message in messages:
        warn(message)
    return answer
