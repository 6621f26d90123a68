"""A local run stays on loopback, is quiet, and leaves nothing behind."""

import json
import os
from ipaddress import ip_address

import psutil

from tests.processes import python, survivors

# Loaded by every Python process of the run. It notes each address, and blocks all but loopback.
WATCHER = """
import os, socket, sys
def watch(event, args):
    target = args[1] if event in ("socket.connect", "socket.sendto") else args
    watched = event in ("socket.connect", "socket.sendto", "socket.getaddrinfo")
    if watched and isinstance(target, tuple):
        with open(os.environ["ADDRESS_LOG"], "a") as log:
            print(target[0], file=log)
        if target[0] not in ("127.0.0.1", "localhost", "::1"):
            raise OSError("blocked")
sys.addaudithook(watch)
with open(os.environ["ADDRESS_LOG"] + ".pids", "a") as log:
    print(os.getpid(), file=log)
"""
RUN = """
import json, os, time, psutil, ray  # Importing Ray first must make no difference.
from rllib_delac import train
before = dict(os.environ)
train("gmp", steps=1024)
assert dict(os.environ) == before
assert not [p for p in psutil.Process().children(recursive=True) if "IDLE" in p.name()]
assert ray.get(ray.remote(lambda: os.path.expanduser("~")).remote()) == os.path.expanduser("~")
# On a busy machine, a worker of low priority would take minutes to start a study's next trial.
assert ray.get(ray.remote(lambda: os.nice(0)).remote()) == os.nice(0)
time.sleep(3)
family = [psutil.Process(), *psutil.Process().children(recursive=True)]
sockets = [c for p in family for c in p.net_connections("inet")]
addresses = [end.ip for c in sockets for end in (c.laddr, c.raddr) if end]
print(json.dumps({"pids": [p.pid for p in family[1:]], "addresses": addresses}))
"""


def test_a_local_run_stays_on_loopback(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WATCHER)
    home, log = tmp_path / "home", tmp_path / "addresses"
    home.mkdir()
    clean = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    done = python(
        RUN, env=clean | {"PYTHONPATH": str(tmp_path), "ADDRESS_LOG": str(log), "HOME": str(home)}
    )
    seen = json.loads(done.stdout)

    assert len(seen["addresses"]) > 10
    assert all(
        ip_address(address.removeprefix("::ffff:")).is_loopback for address in seen["addresses"]
    )
    assert (
        len((tmp_path / "addresses.pids").read_text().split()) > 3
    )  # Ray's processes were watched.
    assert set(log.read_text().split() if log.exists() else []) <= {"127.0.0.1", "localhost", "::1"}
    assert "ray" not in done.stderr.lower()
    assert not [path for path in home.iterdir() if "ray" in path.name]

    left = [process for process in psutil.process_iter() if process.pid in seen["pids"]]
    assert survivors(left, 20) == []
