"""How kernels are compiled."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pickle import UnpicklingError
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):
    """Numba's cache, where a full disk or a damaged file only costs a compilation."""

    @contextmanager
    def _guard_against_spurious_io_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, UnpicklingError) as error:
            _warn_once(getattr(error, "strerror", None) or "a file in it is damaged")


@cache
def _warn_once(cause: str) -> None:
    logging.getLogger(__name__).warning(
        "Cannot use the cache of compiled code: %s. Each process will compile for itself. Set "
        "NUMBA_CACHE_DIR to another folder.",
        cause,
    )


def compiled(function: Kernel, **options: Any) -> Kernel:
    """Compile on first use, and cache the result beside the source or in the user's cache."""
    kernel = numba.njit(error_model="numpy", nogil=True, **options)(function)
    with suppress(RuntimeError):  # No folder is writable, so each process compiles for itself.
        kernel._cache = _OptionalCache(function)
    return kernel


def vectorised(function: Kernel) -> Kernel:
    """`compiled`, and free to add up in another order, which lets sums use vector instructions."""
    return compiled(function, fastmath={"reassoc", "contract"})
