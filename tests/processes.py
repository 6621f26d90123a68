"""Running the project's commands in their own processes."""

import subprocess
import sys
from pathlib import Path

from tests.samples import ROOT

BIN = Path(sys.executable).parent


def run(*command, timeout=300, cwd=ROOT, **options):
    command = [str(part) for part in command]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, cwd=cwd, **options
    )


def python(code, *arguments, **options):
    done = run(sys.executable, "-c", code, *arguments, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done
