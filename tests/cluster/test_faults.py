import json
import random
import re
import signal
import socket
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

from rllib_delac import evaluate, train
from tests.inside import delac as main
from tests.processes import BIN, run, survivors


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        "study_survives_a_dead_node",
        "runner_is_replaced",
        "remote_training",
        "remote_training_of_all",
    ],
)
def test_on_two_nodes(scenario, tmp_path):
    done = run(sys.executable, "-m", "tests.cluster.two_nodes", scenario, tmp_path, timeout=1800)
    assert done.returncode == 0, done.stderr[-4000:]


@pytest.mark.parametrize(
    ("stop", "moment"),
    [
        pytest.param(signal.SIGINT, 0, marks=pytest.mark.slow),
        (signal.SIGTERM, 0),
        (signal.SIGKILL, 0),
        *(pytest.param(signal.SIGKILL, k, marks=pytest.mark.slow) for k in range(1, 10)),
    ],
)
def test_a_stopped_run_loads_and_resumes(stop, moment, tmp_path, local_ray, capsys):
    # With a checkpoint after every iteration, many kills land inside a write.
    arguments = ["train", "random_stochastic", "--steps", "20480", "--out", str(tmp_path)]
    command = [BIN / "delac", *arguments, "--checkpoint-every", "1024"]
    # A background job inherits an ignored SIGINT, unlike a command at a terminal.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        while not any(tmp_path.glob("checkpoint_*")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        time.sleep(random.Random(moment).uniform(0, 0.6))
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(stop)
        assert process.wait(60) == (-9 if stop == signal.SIGKILL else 128 + stop)
        assert stop == signal.SIGKILL or not re.search("Traceback|PC: @", process.stderr.read())
    assert survivors(children, 10) == []
    assert 0 < evaluate(tmp_path).steps < 20480
    assert main([*arguments, "--resume", "--json"]) == 0
    assert (
        json.loads(capsys.readouterr().out)["regret"]
        == train("random_stochastic", steps=20480).regret
    )


@pytest.mark.parametrize("listening", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_unreachable_cluster_ends_with_the_cause(listening):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:  # It accepts connections, and never answers.
            port.listen()
        address = f"127.0.0.1:{port.getsockname()[1]}"
        done = run(BIN / "delac", "train", "gmp", "--address", address)
    assert done.returncode == 2
    assert done.stderr.startswith(f"delac: Cannot reach a Ray cluster at {address}")
