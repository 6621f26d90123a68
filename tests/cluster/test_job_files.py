"""tuning/cluster, run under Slurm and Ray's job server, each in a network namespace of its own."""

import csv
import os
import shutil

import pytest
import yaml

from tests.processes import BIN, run
from tests.samples import ROOT

FOLDER = ROOT / "tuning" / "cluster"
JOB = yaml.safe_load((FOLDER / "kuberay-job.yaml").read_text())["spec"]
STUDY = "{games: [gmp], algorithms: [delac], seeds: 12, steps: 8192}"
# Slurm resolves no name while 127.0.0.1 is the only address.
LOOPBACK = "ip link set lo up; ip address add 127.0.0.2/8 dev lo; hostname localhost"
SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
MpiDefault=none
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=7001 CPUs=2 RealMemory=16000
NodeName=n2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=7002 CPUs=2 RealMemory=16000
PartitionName=all Nodes=n1,n2 Default=YES
"""
SLURM = """
head -c 64 /dev/urandom > key && chmod 600 key && mkdir state n1 n2
munged --force --socket munge --key-file key --pid-file munge.pid --log-file m.log --seed-file s
slurmctld && slurmd -N n1 && slurmd -N n2
sbatch --wait --cpus-per-task=2 --output=log "$1" study.yaml out
"""
RAY_JOB = """
ray start --head --num-cpus=0 --dashboard-host=127.0.0.1
ray start --address=127.0.0.1:6379 --num-cpus=2
RAY_AUTH_TOKEN=wrong ray job list --address http://127.0.0.1:8265 && exit 1
ray job submit --address http://127.0.0.1:8265 -- $1
"""


def isolated(script, argument, folder, first_on_path=BIN):
    """Only loopback exists there, and every process ends with the script."""
    (folder / "study.yaml").write_text(STUDY)
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    env = os.environ | {
        "HOME": str(folder),
        "PATH": f"{first_on_path}:{BIN}:/usr/sbin:{os.environ['PATH']}",
        "SLURM_CONF": str(folder / "slurm.conf"),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",  # Or `ray start` joins no head.
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.urandom(32).hex(),
    }
    shell = "bash", "-ec", LOOPBACK + script, "-", argument
    namespaces = "unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"
    return run(*namespaces, *shell, cwd=folder, env=env, timeout=600)


def under_slurm(folder, ray):
    """`ray` is shell code that runs on a node before Ray itself."""
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder=folder))
    (folder / "ray").write_text(f'#!/bin/bash\n{ray}\nexec {BIN}/ray "$@"\n')
    (folder / "ray").chmod(0o755)
    return isolated(SLURM, FOLDER / "slurm.sh", folder, first_on_path=folder)


def trials(out):
    return list(csv.DictReader((out / "results.csv").read_text().splitlines()))


@pytest.mark.cluster
def test_slurm_waits_for_a_late_worker_and_gives_each_step_its_cpus(tmp_path):
    late = '[ "$SLURMD_NODENAME" = n1 ] || { sleep 40; ls -d out > early; }'
    done = under_slurm(tmp_path, f'{late}; echo "$SLURM_CPUS_ON_NODE" >> cpus')
    assert done.returncode == 0, done.stderr + (tmp_path / "log").read_text()
    assert (tmp_path / "early").read_text() == ""
    assert (tmp_path / "cpus").read_text().split() == ["2", "2"]
    assert [row["status"] for row in trials(tmp_path / "out")] == ["finished"] * 12
    assert len({row["node"] for row in trials(tmp_path / "out")}) == 2
    assert (tmp_path / "out" / "report.html").exists()


@pytest.mark.cluster
def test_slurm_stops_if_the_head_never_comes_up(tmp_path):
    assert under_slurm(tmp_path, "exit 3").returncode == 1
    assert "did not come up on the head" in (tmp_path / "log").read_text()
    assert not (tmp_path / "out").exists()


@pytest.mark.cluster
def test_the_kuberay_entry_point_runs_as_a_ray_job(tmp_path):
    entry = JOB["entrypoint"].replace("/app/tuning/paper.yaml", str(tmp_path / "study.yaml"))
    done = isolated(RAY_JOB, entry.replace("s3://YOUR-BUCKET", tmp_path.as_uri()), tmp_path)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert [row["status"] for row in trials(tmp_path / "paper")] == ["finished"] * 12


def test_the_kuberay_job_matches_its_image():
    cluster, dockerfile = JOB["rayClusterSpec"], (FOLDER / "Dockerfile").read_text()
    assert f"ray=={cluster['rayVersion']}" in (ROOT / "constraints.txt").read_text().split()
    assert cluster["authOptions"] == {"mode": "token"}
    assert '".[cluster]"' in dockerfile
    copies = [line.split()[1:-1] for line in dockerfile.splitlines() if line.startswith("COPY")]
    assert all((ROOT / name).exists() for names in copies for name in names)
    assert (ROOT / JOB["entrypoint"].split()[2].removeprefix("/app/")).exists()
    assert run(shutil.which("bash"), "-n", FOLDER / "slurm.sh").returncode == 0
