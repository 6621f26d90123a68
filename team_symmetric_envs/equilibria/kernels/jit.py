"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(function: Kernel, **options: Any) -> Kernel:
    """Compile on first use, and cache the result beside the source or in the user's cache."""
    options |= {"error_model": "numpy", "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return numba.njit(**options)(function)


def vectorised(function: Kernel) -> Kernel:
    """`compiled`, and free to add up in another order, which lets sums use vector instructions."""
    return compiled(function, fastmath={"reassoc", "contract"})
