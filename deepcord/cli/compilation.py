"""Compile every kernel now, on all cores, so that no later run waits for one."""

import os
import time
from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="default: one for each core, up to 8")


def run(arguments: Namespace) -> None:
    from concurrent.futures import ProcessPoolExecutor, as_completed
    from multiprocessing import get_context

    from deepcord.cli.kernel_events import take_turns_at_the_cache
    from deepcord.cli.progress import progress_bar
    from deepcord.cli.rehearsal import REHEARSALS
    from deepcord.errors import check_count

    check_count("--jobs", arguments.jobs, least=1)
    began, context = time.perf_counter(), get_context("spawn")
    jobs = arguments.jobs or min(os.cpu_count() or 1, 8)
    pool = ProcessPoolExecutor(jobs, context, take_turns_at_the_cache, (context.Lock(),))
    with pool, progress_bar() as show:
        for done, job in enumerate(as_completed(map(pool.submit, REHEARSALS)), 1):
            job.result()
            show(done, len(REHEARSALS), "compiling")
    print(f"The kernels are ready, after {time.perf_counter() - began:.0f} s.")
