"""Run independent pieces of work, with the same result on any number of workers."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count
from joblib.parallel import get_active_backend  # undocumented, so pyproject.toml bounds joblib
from sklearn import config_context, get_config
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# With fewer rows, each NumPy call is so short that threads only fight over the GIL.
ROWS_FOR_THREADS = 15_000
_ATTEMPTS = 3


class _BlasLimit:
    """The limit is per process, so it is set by the first user and lifted by the last."""

    lock = threading.Lock()
    users = 0
    limiter: Any = None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads would compete with ours, and their number changes the last digits."""
    with _BlasLimit.lock:
        if _BlasLimit.users == 0:
            _BlasLimit.limiter = _controller().limit(limits=1, user_api="blas")
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if _BlasLimit.users == 0:
                _BlasLimit.limiter.restore_original_limits()


def n_threads(n_jobs: int | None) -> int:
    """How many threads of this machine `n_jobs` asks for."""
    if n_jobs is None:
        return 1
    return n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1)


def workers_for_ages(n_jobs: int | None, n_rows: int) -> int | None:
    """`n_jobs`, but 1 where joblib would use threads and they would slow the fit down."""
    backend, _ = get_active_backend(prefer="threads")
    return 1 if n_rows < ROWS_FOR_THREADS and getattr(backend, "uses_threads", False) else n_jobs


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> Iterator[Result]:
    """Results in order, for work on this process's memory that releases the GIL."""
    workers = min(n_threads(n_jobs), len(items))
    if workers <= 1:
        yield from map(function, items)
        return
    config = get_config()  # scikit-learn keeps one for each thread

    def configured(item: Item) -> Result:
        with config_context(**config):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(configured, items)
    finally:
        pool.shutdown(cancel_futures=True)


class _Job:
    """A function and the data that all of its calls share."""

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any) -> None:
        self.function, self.shared = function, shared

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument once, and not with each task, if it is large.
        return 2**20


def _run(job: _Job, position: int, item: Any) -> tuple[int, Any]:
    with one_blas_thread():
        return position, job.function(job.shared, item)


def job_map(
    function: Callable[[Any, Item], Result],
    shared: Any,
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    prefer: str,
    progress: str | None = None,
    steps: Sequence[int] | None = None,
) -> list[Result]:
    """`function(shared, item)` for each item, on whichever joblib backend is active.

    An item moves the progress bar by its `steps`, or by 1.
    """
    results: dict[int, Result] = {}
    steps = steps or [1] * len(items)
    # scikit-learn swaps the warning filters around each task, and threads may leave the wrong ones.
    with warnings.catch_warnings(), _progress_bar(progress, sum(steps)) as advance:
        if not warnings.filters:  # it would take that for a misuse, and warn
            warnings.simplefilter("default")
        for attempt in range(1, _ATTEMPTS + 1):
            job = _Job(function, shared)
            left = [(at, item) for at, item in enumerate(items) if at not in results]
            try:
                for position, result in _dispatch(job, left, n_jobs, prefer):
                    results[position] = result
                    advance(steps[position])
                break
            except CancelledError:
                # A worker died with the only copy of the shared data: send it again.
                if attempt == _ATTEMPTS:
                    raise
    return [results[position] for position in range(len(items))]


def _dispatch(
    job: _Job, items: Sequence[tuple[int, Any]], n_jobs: int | None, prefer: str
) -> Iterable[tuple[int, Any]]:
    try:
        Parallel(n_jobs, prefer=prefer)
    except ValueError:  # the caller requires shared memory, which processes lack
        prefer = "threads"
    try:
        parallel = Parallel(n_jobs, prefer=prefer, return_as="generator")
    except ValueError:  # a backend that can only return everything at the end
        parallel = Parallel(n_jobs, prefer=prefer)
    return parallel(delayed(_run)(job, position, item) for position, item in items)


@contextmanager
def _progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], object]]:
    if label is None:
        yield lambda steps: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=label) as bar:
        yield bar.update
