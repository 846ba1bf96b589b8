"""The server's queue. One thread takes the answers that are waiting, and writes those that can share a batch."""

import collections
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, Protocol, TypeVar

BATCH_SIZE = 8
MAX_REQUESTS = 64
LINGER_SECONDS = 0.03  # how long a batch waits for the clients that the last one has just answered


class Batchable(Protocol):
    @property
    def key(self) -> Hashable:
        """Equal for tasks that can share a batch."""


Task = TypeVar("Task", bound=Batchable)


class BatchQueue(Generic[Task]):
    """Calls `work` on batches of up to `batch_size` tasks, the oldest first. `work` must not raise."""

    def __init__(self, work: Callable[[list[Task]], None], batch_size: int) -> None:
        self.work = work
        self.batch_size = batch_size
        self.waiting = collections.deque[Task]()
        self.changed = threading.Condition()
        self.closed = False
        self.thread = threading.Thread(target=self._run, name="klflow-writer", daemon=True)
        self.thread.start()

    def add(self, tasks: Sequence[Task]) -> None:
        with self.changed:
            self.waiting.extend(tasks)
            self.changed.notify()

    def discard(self, tasks: Sequence[Task]) -> None:
        unwanted = set(map(id, tasks))
        with self.changed:
            self.waiting = collections.deque(task for task in self.waiting if id(task) not in unwanted)

    def close(self) -> None:
        with self.changed:
            self.closed = True
            self.changed.notify()
        self.thread.join()  # Python must not exit while the thread is inside PyTorch

    def _next_batch(self, expected: int) -> list[Task]:
        with self.changed:
            self.changed.wait_for(lambda: self.waiting or self.closed)
            self.changed.wait_for(lambda: len(self.waiting) >= expected or self.closed, LINGER_SECONDS)
            batch = [task for task in self.waiting if task.key == self.waiting[0].key][: self.batch_size]
            self.discard(batch)
            return batch

    def _run(self) -> None:
        expected = 1
        while not self.closed:
            if batch := self._next_batch(expected):
                self.work(batch)
                expected = min(self.batch_size, len(batch) + len(self.waiting))
