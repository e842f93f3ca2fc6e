"""Keeps a job on every worker of a Dask cluster while a run lasts.

Scattered data would die with its worker, and would draw all tasks to the workers that hold it.
A plugin reaches each worker, and the scheduler hands it to those that join later.
"""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from distributed import WorkerPlugin

from expmip._hosting._workers import _parcel
from expmip._hosting._workers._job import Job

_log = logging.getLogger("expmip")


class _JobPlugin(WorkerPlugin):
    def __init__(self, token: str, job: Job) -> None:
        self._token, self._job = token, job

    def setup(self, worker: Any) -> None:
        _parcel.installed[self._token] = self._job

    def teardown(self, worker: Any) -> None:
        _parcel.installed.pop(self._token, None)


@contextlib.contextmanager
def installed(client: Any, token: str, job: Job) -> Iterator[None]:
    name = f"expmip-{token}"
    try:
        try:
            client.register_plugin(_JobPlugin(token, job), name=name)
        except Exception as error:  # a worker that lacks the job asks for it
            _log.info("not every Dask worker took the functions: %r", error)
        yield
    finally:
        if client.status == "running":
            with contextlib.suppress(Exception):  # a lost worker must not cost the result
                client.unregister_worker_plugin(name)
