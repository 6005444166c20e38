"""Runs each input with each combination of the grid, into a folder of its own under OUT.

It writes OUT/batch.csv and OUT/index.html. Started again, it does only what is left or has changed.
The exit status is 0 if every run has a verdict, 1 if one failed, and 2 for bad usage.
"""

import argparse
import signal
import sys
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import tilio

from . import tables, workers
from .jobs import Job, Options, parse_axis, parse_setting, plan

BAR_WIDTH = 30
INTERRUPTED = 130
# The tables of a large batch are written less often.
SECONDS_PER_ROW = 0.01


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tilio.batch", description=__doc__)
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a bag, a capture or a folder")
    parser.add_argument("-o", "--out", required=True, type=Path, help="the folder for the results")
    parser.add_argument("-c", "--config", type=Path, metavar="FILE.yaml", help="settings for every run")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=parse_setting,
        metavar="KEY=VALUE",
        help="a setting for every run",
    )
    parser.add_argument("--refine", action="store_true", help="close loops in every run")
    parser.add_argument(
        "--reference",
        metavar="PATTERN",
        help="the true trajectory; {name}, {stem}, {parent} and {path} stand for those of the input",
    )
    parser.add_argument(
        "--grid",
        action="append",
        default=[],
        type=parse_axis,
        metavar="KEY=V1,V2",
        help="values of a setting to try",
    )
    parser.add_argument("--no-occupancy", action="store_true", help="build no occupancy maps")
    parser.add_argument(
        "--jobs", type=int, metavar="N", help="runs at a time here; one for each core by default"
    )
    parser.add_argument(
        "--ray", metavar="ADDRESS", help="run on this Ray cluster, whose nodes share the storage"
    )
    arguments = parser.parse_args()
    if arguments.jobs is not None and arguments.jobs < 1:
        parser.error("--jobs must be 1 or more")
    return arguments


def _show(done: int, total: int) -> None:
    if sys.stderr.isatty():
        bar = "#" * (BAR_WIDTH * done // total)
        print(
            f"\r[{bar:{BAR_WIDTH}}] {done}/{total} runs",
            end="\n" * (done == total),
            file=sys.stderr,
            flush=True,
        )


def _batch(arguments: argparse.Namespace) -> int:
    options = Options(
        arguments.config, arguments.set, not arguments.no_occupancy, arguments.refine, arguments.reference
    )
    jobs = plan(arguments.inputs, arguments.grid, options, arguments.out)
    left = [job for job in jobs if job.summary() is None]
    arguments.out.mkdir(parents=True, exist_ok=True)
    problems: dict[Job, str | None] = {}
    outcomes = workers.on_ray(left, arguments.ray) if arguments.ray else workers.local(left, arguments.jobs)
    try:
        # Ray ends the process without a word if its head dies, so the tables are kept current.
        tables.write(arguments.out, jobs, problems)
        written = time.monotonic()
        _show(len(jobs) - len(left), len(jobs))
        with closing(outcomes):
            for job, problem in outcomes:
                problems[job] = problem
                if time.monotonic() - written > SECONDS_PER_ROW * len(jobs):
                    tables.write(arguments.out, jobs, problems)
                    written = time.monotonic()
                _show(len(jobs) - len(left) + len(problems), len(jobs))
    finally:
        rows = tables.write(arguments.out, jobs, problems)
    for row in (row for row in rows if row["verdict"] == "failed"):
        print(f"failed: {row['input']}: {row['reason']}", file=sys.stderr)
    counts = Counter(row["verdict"] for row in rows)
    tally = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
    print(f"{tally}; see {arguments.out / 'index.html'}", file=sys.stderr)
    return int("failed" in counts)


def main() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _batch(_arguments())
    except KeyboardInterrupt:
        print("\nStopped. The same command does what is left.", file=sys.stderr)
        return INTERRUPTED
    except ImportError as error:
        print(f"error: {error}. --ray needs the package's `ray` extra", file=sys.stderr)
    except (tilio.Error, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
