"""Starting Ray on loopback, or joining a cluster, without ever hanging."""

from __future__ import annotations

import atexit
import logging
import os
import secrets
import shutil
import site
import socket
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import ray

from rllib_delac.errors import SetupError
from rllib_delac.runtime import private_api
from rllib_delac.runtime.process import environment, plain_sigterm

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 20
RESOURCE_SECONDS = 30
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
# Ray gives its workers a low priority. On a busy machine, a new one then takes minutes to import,
# and holds its trial's CPU all the while.
_NORMAL_PRIORITY = {"RAY_worker_niceness": "0"}
# Most runs use no worker, and Ray would start one for each CPU and wait for them.
_NO_IDLE_WORKERS = {"RAY_enable_worker_prestart": "0", "RAY_prestart_worker_first_driver": "0"}
_QUIET = {"logging_level": logging.ERROR, "log_to_driver": False}
_reapers: dict[str, subprocess.Popen[bytes]] = {}  # By the address of each Ray started here.


def start_ray(address: str | None = None, num_cpus: int | None = None) -> None:
    """Make sure that Ray is running. It stays up until the process exits.

    With `address` or RAY_ADDRESS, join that cluster. Otherwise start a private Ray that listens and
    connects on loopback only. If Ray is running already, leave it as it is, but
    let an idle private one give way to `address`.
    """
    if ray.is_initialized():
        own = ray.get_runtime_context().gcs_address
        if address in (None, "local", own) or not _is_own():
            return
        if private_api.has_live_actors():
            raise SetupError(
                f"This process already runs a local Ray with live actors, so it cannot join "
                f"{address}. Stop your Algorithms, or call ray.shutdown() first."
            )
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    if address != "local":
        _join(address)
        return
    with loopback_environment(), plain_sigterm(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Tip: In future versions of Ray", FutureWarning)
        ray.init("local", num_cpus=num_cpus, include_dashboard=False, **_QUIET)
    script = Path(__file__).with_name("reaper.py")
    command = [sys.executable, "-P", str(script), *map(str, private_api.raylet_children())]
    _reapers[ray.get_runtime_context().gcs_address] = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


@contextmanager
def loopback_environment() -> Iterator[None]:
    """Ray processes started in here stay on loopback, and share a new authentication token.

    The head's API server asks cloud metadata addresses which provider it runs on, unless its home
    holds a bootstrap config. So it alone gets a stand-in, and the user's own is never written.
    """
    home = Path(tempfile.mkdtemp(prefix="delac-ray-"))  # Only the user can read it.
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    (home / "ray_bootstrap_config.yaml").write_bytes(b"{}\n")
    (home / "token").write_bytes(secrets.token_hex(32).encode())
    # Windows reads USERPROFILE. `pip install --user` packages must still be found.
    stand_in = {"HOME": str(home), "USERPROFILE": str(home), "PYTHONUSERBASE": site.getuserbase()}
    defaults = _NORMAL_PRIORITY | _NO_IDLE_WORKERS
    own = {name: os.environ.get(name, usual) for name, usual in defaults.items()}
    with (
        environment(own | _LOOPBACK | {"RAY_AUTH_TOKEN_PATH": str(home / "token")}),
        private_api.around_api_server(environment(stand_in)),
    ):
        private_api.use_loopback_address()
        private_api.forget_token()
        yield


def require_resources(bundles: Sequence[Mapping[str, float]], purpose: str) -> None:
    """Raise unless the cluster can place these bundles. An autoscaler gets time to add nodes."""
    wanted = [needs for b in bundles if (needs := {k: v for k, v in b.items() if v > 0})]
    if not wanted or ray.util.get_current_placement_group() is not None:
        return
    total = {name: sum(b.get(name, 0) for b in wanted) for bundle in wanted for name in bundle}
    present = {name: ray.cluster_resources().get(name, 0) for name in total}
    seconds = float(os.environ.get("DELAC_RESOURCE_SECONDS", RESOURCE_SECONDS))
    if _is_own() and any(total[name] > present[name] for name in total):
        seconds = 0
    else:
        group = ray.util.placement_group(wanted)
        try:
            if group.wait(seconds):
                return
        finally:
            ray.util.remove_placement_group(group)
    raise SetupError(
        f"The cluster cannot supply the resources for {purpose}: {total} were not free within "
        f"{seconds:g} s, and it has {present} in all. Ask for less, add nodes, or give an "
        "autoscaler longer with DELAC_RESOURCE_SECONDS."
    )


def _is_own() -> bool:
    return ray.get_runtime_context().gcs_address in _reapers


def _join(address: str) -> None:
    problem = f"Cannot reach a Ray cluster at {address}"
    if "://" in address:
        raise SetupError(
            f"{problem}: give the head's HOST:PORT, and run on one of the cluster's nodes, "
            "for example through `ray job submit`."
        )
    try:
        nodes = set() if address == "auto" else _probe(address)
    except (OSError, ValueError) as error:
        raise SetupError(f"{problem}: {error}. Check the address and the head.") from None
    if ray.is_initialized():
        logger.warning("The local Ray is shut down, to join %s.", address)
        ray.shutdown()
    private_api.forget_token()  # An earlier local Ray had its own.
    private_api.use_loopback_address(nodes == {"127.0.0.1"})
    try:
        with plain_sigterm():
            ray.init(address, **_QUIET)
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise SetupError(f"{problem}: {error}") from None


def _probe(address: str) -> set[str]:
    """The nodes' addresses. Ray retries a dead head for many minutes, so a child asks."""
    parts = urlsplit(f"//{address}")
    if not parts.hostname or not parts.port:
        raise ValueError("it is not of the form HOST:PORT")
    socket.create_connection((parts.hostname, parts.port), CONNECT_SECONDS / 2).close()
    try:
        ping = private_api.ping_command(address)
        answer = subprocess.run(ping, capture_output=True, text=True, timeout=CONNECT_SECONDS)
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"no Ray head answered within {CONNECT_SECONDS} s") from None
    if answer.returncode:
        raise ConnectionError(answer.stderr.strip().rpartition("\n")[2][:300])
    return set(answer.stdout.split())
