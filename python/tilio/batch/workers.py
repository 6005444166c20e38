"""Runs jobs on this machine's cores, or on a Ray cluster. Each yields jobs with their problems."""

import importlib
import logging
import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from .jobs import Job

# How often a job is tried again after its worker died. A refused input is not.
RETRIES = 2

Outcomes = Generator[tuple[Job, str | None], None, None]


def _run(job: Job) -> str | None:
    # The task has one core.
    os.environ["RAYON_NUM_THREADS"] = "1"
    return job.run()


def _report(job: Job, threads: int, pipe: Connection) -> None:
    os.environ["RAYON_NUM_THREADS"] = str(threads)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        pipe.send(job.run())
    except KeyboardInterrupt:
        pipe.send("interrupted")


def local(jobs: Sequence[Job], workers: int | None) -> Outcomes:
    """A process for each job, so that one that dies takes no other with it, as it would in a pool."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(workers or cores, max(len(jobs), 1))
    context, waiting = multiprocessing.get_context("spawn"), deque((job, 0) for job in jobs)
    running: dict[Connection, tuple[Job, int, BaseProcess]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                (job, tries), (ours, theirs) = waiting.popleft(), context.Pipe(duplex=False)
                started = context.Process(target=_report, args=(job, max(cores // workers, 1), theirs))
                started.start()
                theirs.close()
                running[ours] = job, tries, started
            ready = wait(list(running))
            for pipe in [pipe for pipe in running if pipe in ready]:
                job, tries, process = running.pop(pipe)
                try:
                    yield job, pipe.recv()
                except EOFError:
                    process.join()
                    if tries < RETRIES:
                        waiting.append((job, tries + 1))
                    else:
                        yield job, f"its process died {tries + 1} times, last with status {process.exitcode}"
    finally:
        for _, _, process in running.values():
            process.terminate()
        # Each finishes its files first.
        for _, _, process in running.values():
            process.join()


def on_ray(jobs: Sequence[Job], address: str) -> Outcomes:
    """Ray schedules the jobs, one to a core. Its own retries never end for one that runs out of memory."""
    import ray

    if address.startswith("ray://"):
        # It comes with `ray[client]`, and Ray's own complaint is a traceback.
        importlib.import_module("grpc")
    ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    try:
        task = ray.remote(_run).options(num_cpus=1, max_retries=0)
        running = {task.remote(job): (job, 0) for job in jobs}
        while running:
            [done], _ = ray.wait(list(running))
            job, tries = running.pop(done)
            try:
                yield job, ray.get(done)
            except ray.exceptions.RayError as error:
                if tries < RETRIES:
                    running[task.remote(job)] = job, tries + 1
                else:
                    yield job, str(error)
    finally:
        ray.shutdown()
