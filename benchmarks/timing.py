"""Timing a job beside its peers."""

import time

import jax
import numpy as np

COLUMNS = ("job", "ours, ms", "compiling, s", "speed against the peers")


def seconds(job):
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def median_times(jobs, budget=2.0):
    """The median of several runs, each the best of three. They are interleaved, so that a busy
    moment hurts all alike."""
    times, deadline = [[] for _ in jobs], time.perf_counter() + budget
    while len(times[0]) < 5 or time.perf_counter() < deadline:
        for job, found in zip(jobs, times, strict=True):
            time.sleep(0.1)  # BLAS and Numba keep their idle threads spinning for a while
            found.append(min(seconds(job) for _ in range(3)))
    return [np.median(found) for found in times]


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3 * np.std(theirs))


def compare(name, ours, rivals, check=close, limits=None):
    """Print a row. `rivals` maps a name to its job, as does `limits` for jobs of another result."""
    first = seconds(ours)
    for job in rivals.values():
        check(jax.device_get(ours()), job())
    rivals = rivals | (limits or {})
    mine, *theirs = median_times([ours, *rivals.values()])
    cells = [f"{taken / mine:.2f}× {rival}" for rival, taken in zip(rivals, theirs, strict=True)]
    shown = f"{mine * 1e3:.{1 if mine > 0.01 else 2}f}"
    print(f"| {name} | {shown} | {first - mine:.1f} | {'; '.join(cells)} |", flush=True)


def growth(name, job_at, sizes):
    small, large = median_times([job_at(size) for size in sizes], 1.0)
    print(f"- {name}, from {sizes[0]} to {sizes[1]}: {large / small:.1f}× the time", flush=True)
