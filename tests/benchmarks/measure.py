"""Timing and printing for the benchmarks. Each compares things within one run."""

import sys
import time


def seconds(work, at_least=0.5):
    """The mean time of `work()`, repeated for at least this long."""
    calls, started = 0, time.perf_counter()
    while calls == 0 or time.perf_counter() - started < at_least:
        work()
        calls += 1
    return (time.perf_counter() - started) / calls


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def run_parts(*parts):
    """Run the parts named on the command line, or else all."""
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n{part.__name__}: {part.__doc__}")
            part()
