"""What a run needs to know of a pool and has no public way to ask. It can do without each."""

from typing import Any

from expmip._problem._functions import is_instance


def worker_count(pool: Any) -> int | None:
    """Of an executor of `concurrent.futures` or loky, or of a `multiprocessing.Pool`."""
    counts = (getattr(pool, name, None) for name in ("_max_workers", "_processes"))
    return next((count for count in counts if isinstance(count, int)), None)


def runs_new_pythons(pool: Any) -> bool:
    """Whether its workers are not forks, and have no initializer that may have set their globals.

    Without it, the script's functions go by name, and read the globals of the worker's own import.
    """
    if is_instance(pool, "mpi4py.futures", "MPIPoolExecutor"):
        return not {"initializer", "globals"} & set(getattr(pool, "_options", ["globals"]))
    context = getattr(pool, "_mp_context", None) or getattr(pool, "_ctx", None)
    is_bare = getattr(pool, "_initializer", True) is None
    return is_bare and context is not None and context.get_start_method() != "fork"


def members(pool: Any) -> list[Any]:
    """The present workers of a `multiprocessing.Pool`. Without them, a death goes unseen."""
    return list(getattr(pool, "_pool", ()))


def may_retire_members(pool: Any) -> bool:
    return getattr(pool, "_maxtasksperchild", True) is not None


def dask_client(executor: Any) -> Any:
    """Without it, the job travels with the first tasks, as it does to any other executor."""
    return getattr(executor, "_client", None)
