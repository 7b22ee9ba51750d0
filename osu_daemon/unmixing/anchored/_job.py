"""Work that goes on beside the stream."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
Worker = Callable[[Callable[[], Any]], Any]

_workers: list[Worker] = []


def beside(work: Callable[[], T]) -> Future[T]:
    """Start `work` on a thread of its own. A pool's threads would not survive a user's fork."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="anchor").start()
    return future


def apart(work: Callable[[], T]) -> T:
    """Do `work`, which can be pickled and changes nothing, by the worker if there is one."""
    outcome: T = _workers[-1](work) if _workers else work()
    return outcome


@contextmanager
def working_apart(worker: Worker) -> Iterator[None]:
    """Meanwhile, every model's anchors are solved by this worker."""
    _workers.append(worker)
    try:
        yield
    finally:
        _workers.remove(worker)
