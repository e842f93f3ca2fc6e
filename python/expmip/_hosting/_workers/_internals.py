"""What a run needs to know of a pool and has no public way to ask. It can do without each."""

from typing import Any


def worker_count(pool: Any) -> int | None:
    """Of an executor of `concurrent.futures` or loky, or of a `multiprocessing.Pool`."""
    counts = (getattr(pool, name, None) for name in ("_max_workers", "_processes"))
    return next((count for count in counts if isinstance(count, int)), None)


def members(pool: Any) -> list[Any]:
    """The present workers of a `multiprocessing.Pool`. Without them, a death goes unseen."""
    return list(getattr(pool, "_pool", ()))


def may_retire_members(pool: Any) -> bool:
    return getattr(pool, "_maxtasksperchild", True) is not None


def dask_client(executor: Any) -> Any:
    """Without it, the job travels with the first tasks, as it does to any other executor."""
    return getattr(executor, "_client", None)
