"""Divides the shards of one task among the processes of a run: its ranks, or its `--jobs`."""

from collections.abc import Callable
from concurrent.futures import as_completed

import torch

from icefall_ts.recipe.runner import ranks
from icefall_ts.recipe.runner.workers import jobs_of_the_task, workers

Share = Callable[[int, int], object]
"""`work(rank, world_size)` makes every `world_size`-th shard, as `formats.shards.fill_shards` does.
It is sent to other processes, so it is a module's function or a `functools.partial` of one."""


def share_out(work: Share, shards: int) -> None:
    """Return once all shares are done. No more processes are started than there are shards."""
    jobs = min(jobs_of_the_task(), shards)
    if ranks.world_size() > 1:
        _share_among_ranks(work)
    elif jobs < 2:
        work(0, 1)
    else:
        with workers(jobs, torch.get_num_threads()) as submit:
            for share in as_completed([submit(work, job, jobs) for job in range(jobs)]):
                share.result()


@ranks.on_all_ranks
def _share_among_ranks(work: Share) -> None:
    work(ranks.rank(), ranks.world_size())
    ranks.wait_for_all()
