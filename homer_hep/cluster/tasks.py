"""Running tasks: on a Dask cluster, or in this process for as long as that is done sooner."""

from __future__ import annotations

import functools
import itertools
import pickle
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import cloudpickle
from threadpoolctl import ThreadpoolController

from homer_hep.cluster import clients
from homer_hep.errors import HomerError
from homer_hep.progress import progress_bar

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Key = TypeVar("Key")
Result = TypeVar("Result")

# Roughly what a local cluster costs: its start, and its workers loading libraries and kernels.
START_SECONDS = 5.0
_ERRORS_SHOWN = 5
# As in coffea's Dask executor.
_RETRIES, _FAN_IN = 3, 20


class LocalWorkers:
    """This process, until the work proves long enough for a local cluster of `count` workers. That one is kept."""

    def __init__(self, count: int, stack: ExitStack) -> None:
        self.client: Client | None = None
        self._count, self._stack = count, stack
        # The seconds that a cluster would have saved on the tasks of earlier calls.
        self._missed = 0.0

    def _start(self) -> Client:
        self.client = self._stack.enter_context(clients.local_client(self._count))
        return self.client

    @contextmanager
    def _watched(self, waiting: deque[Key], submit: Callable[[Client, Key], None]) -> Iterator[None]:
        """If the task inside takes long, the other workers begin on the next ones meanwhile."""
        done = threading.Event()

        def watch() -> None:
            if done.wait(START_SECONDS):
                return
            # A task in pure Python would otherwise hold up each of the start's many system calls for 5 ms.
            interval = sys.getswitchinterval()
            sys.setswitchinterval(1e-4)
            try:
                client = self._start()
            finally:
                sys.setswitchinterval(interval)
            for _ in range(min(self._count - 1, len(waiting))):
                submit(client, waiting.popleft())

        with ThreadPoolExecutor(1) as pool:
            watching = pool.submit(watch)
            try:
                yield
            finally:
                done.set()
        watching.result()

    def work_on(
        self, waiting: deque[Key], run: Callable[[Key], Result], submit: Callable[[Client, Key], None]
    ) -> Iterator[tuple[Key, Result]]:
        """Run tasks from `waiting` here, until none is left or a cluster has started."""
        libraries, times = ThreadpoolController(), [0.0]
        while waiting and self.client is None:
            at_once = min(self._count, len(waiting))
            # The first task also loads libraries and kernels.
            ahead = max(times[-1] - (START_SECONDS / 2 if len(times) <= 2 else 0), 0) * len(waiting)
            if at_once > 1 and self._missed + ahead * (1 - 1 / at_once) >= START_SECONDS:
                self._start()
                break
            key, began = waiting.popleft(), time.monotonic()
            with ExitStack() as stack:
                # As on a worker: more threads would round sums in another way.
                stack.enter_context(libraries.limit(limits=1))
                if at_once > 1:
                    stack.enter_context(self._watched(waiting, submit))
                result = run(key)
            times.append(time.monotonic() - began)
            yield key, result
        self._missed += sum(times) - max(*times, sum(times) / self._count)


Workers: TypeAlias = "Client | LocalWorkers"


@contextmanager
def connect(client: Workers | str | None = None, workers: int | None = None) -> Iterator[Workers]:
    """Yield what `run_tasks` runs on: the cluster that `client` names, or else `workers` local ones."""
    with ExitStack() as stack:
        if client is None:
            yield LocalWorkers(clients.worker_count(workers), stack)
        else:
            yield stack.enter_context(clients.connect(client, workers))


def is_local(client: Workers) -> bool:
    """Whether the workers share this machine's cores and devices."""
    if isinstance(client, LocalWorkers):
        return True
    from distributed import LocalCluster

    return isinstance(client.cluster, LocalCluster)


def _dask(client: Workers) -> Any:
    return client.client if isinstance(client, LocalWorkers) else client


def _here(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call as a worker does, on copies: what works for a short job must work, and give the same, for a long one."""
    function, arguments = pickle.loads(cloudpickle.dumps((function, arguments)))
    return pickle.loads(cloudpickle.dumps(function(*arguments)))


def _begin(
    client: Workers, keys: Iterable[Key], run: Callable[[Key], Result], submit: Callable[[Client, Key], None]
) -> Iterator[tuple[Key, Result]]:
    """Yield the results of the tasks that `run` in this process, and `submit` the others."""
    waiting = deque(keys)
    if isinstance(client, LocalWorkers):
        yield from client.work_on(waiting, run, submit)
    for key in waiting:
        submit(_dask(client), key)


def _attempt(function: Callable[[Item], Result], item: Item) -> Result | HomerError:
    # Returned, not raised: a worker would log the traceback of a user's mistake.
    try:
        return function(item)
    except HomerError as error:
        return HomerError(str(error))


def _outcomes(
    client: Workers, function: Callable[[Item], Result], items: Mapping[str, Item]
) -> Generator[tuple[str, Result | HomerError], None, None]:
    names: dict[Any, str] = {}

    def submit(dask: Client, name: str) -> None:
        names[dask.submit(_attempt, function, items[name], pure=False)] = name

    try:
        yield from _begin(client, items, lambda name: _here(_attempt, function, items[name]), submit)
        if not names:
            return
        from distributed import KilledWorker, as_completed

        for future in as_completed(list(names), loop=_dask(client).loop):
            name = names.pop(future)
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = HomerError(f"Every worker that took {name} died. Give the workers more memory.")
            future.release()
            yield name, outcome
    finally:
        if names:
            _dask(client).cancel(list(names))


def run_tasks(
    client: Workers,
    function: Callable[[Item], Result],
    items: Mapping[str, Item],
    description: str,
    *,
    keep_going: bool = True,
) -> Iterator[tuple[str, Result]]:
    """Run `function` on every named item, and yield (name, result) in the order of finishing.

    With `keep_going`, one bad item does not stop the rest, and all errors are raised at the end.
    """
    errors = []
    with progress_bar(description, len(items)) as advance, closing(_outcomes(client, function, items)) as outcomes:
        for name, outcome in outcomes:
            advance()
            if not isinstance(outcome, HomerError):
                yield name, outcome
            elif keep_going:
                errors.append(str(outcome))
            else:
                raise outcome
    if errors:
        summary = [f"{len(errors)} of {len(items)} files failed."] if len(items) > 1 else []
        raise HomerError("\n".join(summary + sorted(errors)[:_ERRORS_SHOWN]))


def map_tasks(
    client: Workers, function: Callable[[Item], Result], items: Mapping[str, Item], description: str
) -> list[Result]:
    """The results of `run_tasks`, in the order of `items`."""
    results = dict(run_tasks(client, function, items, description))
    return [results[name] for name in items]


def _tree_sum(parts: Iterator[Any], add: Callable[[list[Any]], Any]) -> Any:
    """Add batches of parts, then batches of those sums, and so on. Only one batch of each level is held at a time."""
    if len(first := list(itertools.islice(parts, _FAN_IN))) == 1:
        return first[0]
    sums = itertools.chain([add(first)], map(add, iter(lambda: list(itertools.islice(parts, _FAN_IN)), [])))
    del first
    return _tree_sum(sums, add)


def reduce_tasks(
    client: Workers,
    function: Callable[[Any, Item], Result],
    add: Callable[[Any, Sequence[Result]], Result],
    shared: Any,
    groups: Sequence[Sequence[Item]],
    description: str,
) -> Result:
    """The sum of `function(shared, item)` over all items, added on the workers in the items' order.

    A task that fails is tried again, and then ends the run. Each group's first item runs first, to fail early.
    """
    keys = [(group, place) for group, items in enumerate(groups) for place in range(len(items))]
    # A worker keeps a result for as long as its future is held here, so each is let go as soon as it has been used.
    parts: dict[tuple[int, int], Any] = {}
    futures: list[Any] = []
    sent = functools.cache(lambda dask: dask.submit(lambda value: value, shared, pure=False))

    def run(key: tuple[int, int]) -> Result:
        task = functools.partial(_here, function, shared, groups[key[0]][key[1]])
        for _ in range(_RETRIES):
            with suppress(Exception):
                return task()
        return task()

    def submit(dask: Client, key: tuple[int, int]) -> None:
        item, priority = groups[key[0]][key[1]], int(key[1] == 0)
        parts[key] = dask.submit(function, sent(dask), item, pure=False, retries=_RETRIES, priority=priority)
        futures.append(parts[key])

    def in_order(advance: Callable[[], None]) -> Iterator[Any]:
        due = deque(keys)
        for key, part in _begin(client, sorted(keys, key=lambda key: key[1] > 0), run, submit):
            parts[key] = part
            advance()
            while due and due[0] in parts:
                yield parts.pop(due.popleft())
        yield from map(parts.pop, due)

    def add_batch(batch: list[Any]) -> Any:
        if not futures:
            return _here(add, shared, batch)
        return _dask(client).submit(add, sent(_dask(client)), batch, pure=False, priority=1)

    with progress_bar(description, len(keys)) as advance:
        total = _tree_sum(in_order(advance), add_batch)
        return _awaited(total, futures, sent(_dask(client)), advance) if futures else total


def _awaited(total: Any, futures: list[Any], shared: Any, advance: Callable[[], None]) -> Any:
    from distributed import KilledWorker, as_completed

    running = as_completed(futures, loop=total.client.loop)
    futures.clear()
    try:
        for future in running:
            if future.status != "finished":
                future.result()
            if total.status == "error":
                break
            advance()
        return total.result()
    except KilledWorker:
        raise HomerError("Every worker that took one chunk died. Give them more memory, or smaller chunks.") from None
    finally:
        # Released, not cancelled: the scheduler fails on cancelling a task whose dependents are already released.
        for future in [*list(running.futures), total, shared]:
            future.release()
        running.clear()
