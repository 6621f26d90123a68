"""A script that waits for its standard input to close, and then kills the processes it is given.

Ray's agents outlive a driver that was killed with SIGKILL: they wait to report the raylet's death
to a head that died with it. The driver holds this script's input, which closes however it ends.
"""

import signal
import sys
from contextlib import suppress

import psutil

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    processes = []
    for pid in sys.argv[1:]:
        with suppress(psutil.NoSuchProcess):
            processes.append(psutil.Process(int(pid)))
    sys.stdin.read()
    for process in processes:
        with suppress(psutil.NoSuchProcess):  # psutil also raises it if the id has been reused.
            process.kill()
