"""Timing that is fair on a noisy machine."""

import os
import pathlib
import platform
import re
import threading
import time

import jax
import numpy as np
import scipy


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(functions, rounds=7):
    """The best time of each function, warmed up and run in turn so that all meet the same noise."""
    for function in functions.values():
        seconds(function)
    times = [[seconds(function) for function in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, np.min(times, axis=0), strict=True))


def own_memory():
    """Bytes in use, apart from mapped files."""
    return 1024 * int(
        re.search(r"RssAnon:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())[1]
    )


def watch(function):
    """The time that a function takes, and the peak of `own_memory` meanwhile."""
    readings, done = [], threading.Event()

    def read():
        while not done.is_set():
            readings.append(own_memory())
            time.sleep(0.02)

    threading.Thread(target=read).start()
    try:
        return seconds(function), max(readings)
    finally:
        done.set()


def heading(*columns):
    device = jax.devices()[0]
    print(
        f"\nJAX on {device.device_kind} ({device.platform}); "
        f"{os.cpu_count()} cores, {platform.machine()}, "
        f"JAX {jax.__version__}, SciPy {scipy.__version__}\n"
    )
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def t_series(count, length, seed=0):
    """Series of t draws, with 3 to 8 degrees of freedom."""
    rng = np.random.default_rng(seed)
    return rng.standard_t(rng.uniform(3, 8, (count, 1)), (count, length))
