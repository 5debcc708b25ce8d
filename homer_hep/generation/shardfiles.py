"""One shard of a sample, written while PYTHIA goes on."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from homer_hep.generation.job import Job
from homer_hep.generation.running import run_job
from homer_hep.io import branches
from homer_hep.io.provenance import stamp

# PYTHIA waits once this many blocks are still to be written.
_BLOCKS_AHEAD = 64


def _write(job: Job, path: Path, fingerprint: str, messages: Iterator[tuple[str, Any]]) -> tuple[int, str]:
    # Here, so that uproot and Awkward load while the first events are made.
    from homer_hep.io.baskets import BlockWriter
    from homer_hep.io.writing import new_tree

    results = {}
    with new_tree(path, branches.EVENTS_TREE) as tree:
        writer = BlockWriter(tree)
        for kind, content in messages:
            if kind == "block":
                writer.add(content)
            else:
                results[kind] = content
        if "failed" not in results:
            raise EOFError("the job was cut short")
        writer.flush()
        details = {"seed": job.seed, "firstEvent": job.first_event, "failedEvents": results["failed"]}
        details["prepared"] = job.prepare is not None
        details["tuned"] = list(job.table.variations[0].tuned) if job.table else []
        tree.describe(stamp("sample", fingerprint=fingerprint, **details), results["generator"])
    return results["failed"], results["way"]


def write_shard(task: tuple[Job, Path, str]) -> tuple[int, str]:
    """Make one shard. Returns how many events PYTHIA failed on, and which way was taken."""
    job, path, _ = task
    queue: SimpleQueue[Any] = SimpleQueue()
    with ThreadPoolExecutor(1) as pool, closing(run_job(job, f"Shard {path.name} (seed {job.seed})")) as messages:
        try:
            writing = pool.submit(_write, *task, iter(queue.get, None))
            for message in messages:
                queue.put(message)
                while queue.qsize() > _BLOCKS_AHEAD and not writing.done():
                    wait([writing], 0.01)
                if writing.done():
                    break
        finally:
            queue.put(None)
    return writing.result()
