"""Choosing among Dask's schedulers."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import torch

from torchtv._base.progress import progress_bar
from torchtv.io.extras import require

if TYPE_CHECKING:
    from distributed import Client

# A solve spreads over torch's threads by itself; a second tile keeps them busy during reads.
_TILES_AT_ONCE = 2
_CONNECTION_SECONDS = 10
# Rechunking here only joins neighbours, which needs neither stages nor a shuffle.
_SETTINGS = {"array.rechunk.method": "tasks", "array.rechunk.threshold": 2**62}


@contextmanager
def scheduled(scheduler: Client | ThreadPoolExecutor | str | None) -> Iterator[None]:
    """Compute on a cluster's address or `Client`; by default on Dask's current one, or locally."""
    dask = require("dask", "large")
    with ExitStack() as stack:
        stack.push(_await_zarr)
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(_connect(scheduler))
        elif scheduler is None and dask.base.get_scheduler() is None:
            # Our own pool is waited for, so that no tile is written after a failure's clean-up.
            workers = min(_TILES_AT_ONCE, torch.get_num_threads())
            scheduler = stack.enter_context(ThreadPoolExecutor(workers))
        with dask.config.set(_SETTINGS | ({} if scheduler is None else {"scheduler": scheduler})):
            yield


def _await_zarr(failure: type[BaseException] | None, *_: object) -> None:
    """When one chunk of a block fails, Zarr goes on writing the others in its own thread."""

    async def others() -> None:
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.gather(*tasks, return_exceptions=True)

    if failure is not None:
        require("zarr.core.sync", "large").sync(others())


def compute(*collections: object) -> tuple[Any, ...]:
    """`dask.compute`, with progress if the scheduler is local; a cluster has its dashboard."""
    import dask
    from dask.callbacks import Callback

    with progress_bar(share=0.95) as report:

        def after_task(
            _key: object, _value: object, _graph: object, state: dict[str, Sized], _worker: object
        ) -> None:
            left = sum(len(state[stage]) for stage in ("waiting", "ready", "running"))
            report(len(state["finished"]) / (len(state["finished"]) + left))

        with Callback(posttask=after_task):
            return dask.compute(*collections)


def _connect(address: str) -> Client:
    distributed = require("distributed", "large")
    try:
        return distributed.Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {address} ({error}); `dask scheduler` starts one"
        ) from None
