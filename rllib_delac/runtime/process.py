"""The process's global state, which training borrows and gives back."""

from __future__ import annotations

import logging
import os
import random
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

_DENORMAL = 1e-40


@contextmanager
def environment(changes: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for a while. Any that the block sets itself are undone too."""
    before = dict(os.environ)
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update({k: v for k, v in before.items() if os.environ.get(k) != v})


@contextmanager
def plain_sigterm() -> Iterator[None]:
    """`ray.init` answers SIGTERM with a native stack dump and an abort. This undoes that."""
    before = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            # Without one of the caller's, Ray's own Python handler serves: it exits cleanly.
            handler = before if callable(before) else signal.getsignal(signal.SIGTERM)
            signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)


@contextmanager
def left_as_found() -> Iterator[None]:
    """Undo what RLlib does with a seed: it reseeds all generators, and makes torch repeatable."""
    cudnn, log = torch.backends.cudnn, logging.getLogger("ray.rllib")
    plain, arrays = random.getstate(), np.random.get_state()
    flags, level = (cudnn.deterministic, cudnn.benchmark), log.level
    strictness = torch.get_deterministic_debug_mode()
    # Reading a GPU's generator starts CUDA, which a run on the CPU must not need.
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with environment({}), torch.random.fork_rng(gpus):
        try:
            yield
        finally:
            random.setstate(plain)
            np.random.set_state(arrays)
            cudnn.deterministic, cudnn.benchmark = flags
            torch.set_deterministic_debug_mode(strictness)
            log.setLevel(level)


@contextmanager
def small_tensors() -> Iterator[None]:
    """Threads only slow networks this small, and their number would change the results.

    Adam's moments also decay into denormal floats, which processors handle very slowly.
    """
    threads, flushing = torch.get_num_threads(), torch.tensor(_DENORMAL).item() == 0
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_flush_denormal(flushing)
        torch.set_num_threads(threads)


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding them takes far longer than setting them."""
    return ThreadpoolController()
