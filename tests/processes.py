"""Running the project's commands in their own processes."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.samples import ROOT

BIN = Path(sys.executable).parent


def run(*command, timeout=300, cwd=ROOT, **options):
    command = [str(part) for part in command]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, cwd=cwd, **options
    )


def survivors(processes, seconds):
    """The command lines of those that have not ended after this long. A zombie has ended."""
    deadline = time.monotonic() + seconds
    while True:
        left = []
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                left += [process.cmdline()] * (process.status() != psutil.STATUS_ZOMBIE)
        if not left or time.monotonic() > deadline:
            return left
        time.sleep(0.1)


def python(code, *arguments, **options):
    done = run(sys.executable, "-c", code, *arguments, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done
