"""The server's queue. One thread takes in the requests that wait, and gives each batch a step in turn."""

import collections
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, Protocol, TypeVar

BATCH_SIZE = 8
MAX_REQUESTS = 64
LINGER_SECONDS = 0.03  # how long an idle server waits for the clients that it has just answered
PATIENCE_SECONDS = 0.25  # how long a task waits for a batch to end its block, before it starts one of its own


class Batchable(Protocol):
    @property
    def key(self) -> Hashable:
        """Equal for tasks that can share a batch."""


Task = TypeVar("Task", bound=Batchable)
Joiner = TypeVar("Joiner", bound=Batchable, contravariant=True)


class RunningBatch(Protocol[Joiner]):
    key: Hashable
    is_open: bool  # whether tasks that join now would take part in the next step

    @property
    def size(self) -> int:
        """The tasks that have not ended."""

    def join(self, tasks: Sequence[Joiner]) -> None: ...

    def step(self) -> None:
        """One call of the network. It must not raise."""


class BatchQueue(Generic[Task]):
    """Works on up to `batch_size` tasks at once, the oldest first. `start` makes a batch of some."""

    def __init__(self, start: Callable[[list[Task]], RunningBatch[Task]], batch_size: int) -> None:
        self.start = start
        self.batch_size = batch_size
        self.waiting: dict[Task, float] = {}  # since when
        self.running = collections.deque[RunningBatch[Task]]()
        self.changed = threading.Condition()
        self.closed = False
        self.thread = threading.Thread(target=self._run, name="klflow-writer", daemon=True)
        self.thread.start()

    def add(self, tasks: Sequence[Task]) -> None:
        with self.changed:
            self.waiting |= dict.fromkeys(tasks, time.monotonic())
            self.changed.notify()

    def discard(self, tasks: Sequence[Task]) -> None:
        with self.changed:
            for task in tasks:
                self.waiting.pop(task, None)

    def close(self) -> None:
        with self.changed:
            self.closed = True
            self.changed.notify()
        self.thread.join()  # Python must not exit while the thread is inside PyTorch

    def _busy_places(self) -> int:
        return sum(batch.size for batch in self.running)

    def _admit(self) -> None:
        """The oldest task gets a free place, and takes along those that can share its batch."""
        free = self.batch_size - self._busy_places()
        left = list(self.waiting)
        while left and free > 0:
            key = left[0].key
            tasks = [task for task in left if task.key == key][:free]
            left = [task for task in left if task.key != key]
            free -= len(tasks)
            alike = [batch for batch in self.running if batch.key == key]
            if host := next((batch for batch in alike if batch.is_open), None):
                host.join(tasks)
            elif alike and time.monotonic() - self.waiting[tasks[0]] < PATIENCE_SECONDS:
                continue
            else:
                self.running.appendleft(self.start(tasks))
            self.discard(tasks)

    def _wait_for_tasks(self, expected: int) -> None:
        self.changed.wait_for(lambda: self.waiting or self.closed)
        self.changed.wait_for(lambda: len(self.waiting) >= expected or self.closed, LINGER_SECONDS)

    def _run(self) -> None:
        expected = 1
        while not self.closed:
            with self.changed:
                if not self.running:
                    self._wait_for_tasks(expected)
                self._admit()
                expected = min(self.batch_size, self._busy_places() + len(self.waiting))
            if self.running:
                batch = self.running.popleft()
                batch.step()
                if batch.size:
                    self.running.append(batch)
