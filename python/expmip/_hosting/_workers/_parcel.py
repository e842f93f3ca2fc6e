"""Sends a job to each worker of the user's pool once, rather than with every task."""

import threading
from dataclasses import dataclass
from typing import Any

from expmip._base._types import Floats
from expmip._hosting._workers._job import Job, Reply

_MOST_KEPT = 2  # a pool outlives its runs, and has no way to tell each worker that one has ended

# In a worker, by token.
_kept = threading.local()
installed: dict[str, Job] = {}  # by a pool that also takes them away


@dataclass(frozen=True)
class Parcel:
    """What a task calls. Within one process it is the job; a pickle may hold the token alone."""

    token: str
    job: Job
    travels: bool  # whether a pickle holds the job

    def __call__(self, points: Floats) -> Reply:
        return self.job(points)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Arrival, (self.token, self.job if self.travels else None)


@dataclass(frozen=True)
class _Arrival:
    """A parcel in another process, which may be a scheduler that only passes it on."""

    token: str
    job: Job | None

    def __call__(self, points: Floats) -> Reply | None:
        """None asks for the task again, with the job."""
        kept = vars(_kept)
        job = installed.get(self.token) or kept.get(self.token)
        if job is None and self.job is not None:
            job = kept[self.token] = self.job
            if len(kept) > _MOST_KEPT:
                del kept[next(iter(kept))]
        return None if job is None else job(points)
