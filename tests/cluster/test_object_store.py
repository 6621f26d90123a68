"""Runs on a real S3 server on loopback, with a kill after each write in turn."""

import uuid

import pytest
from moto.server import ThreadedMotoServer
from pyarrow import fs

from rllib_delac import DelACConfig, SetupError, evaluate, train
from tests.faults import Killed, kill_after_uploads

pytestmark = pytest.mark.usefixtures("local_ray")
RUN = {"source": "gmp", "steps": 512, "checkpoint_every": 1}
RUN["settings"] = {"min_sample_timesteps_per_iteration": 256}


@pytest.fixture(scope="module")
def port():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield server.get_host_and_port()[1]
    server.stop()


@pytest.fixture
def uri(port, monkeypatch):
    keys = {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b"}
    for name, value in (keys | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(name, value)
    bucket = uuid.uuid4().hex
    options = f"?endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1"
    fs.FileSystem.from_uri(f"s3://{bucket}{options}&allow_bucket_creation=true")[0].create_dir(
        bucket
    )
    return lambda name: f"s3://{bucket}/{name}{options}"


def files(uri):
    filesystem, root = fs.FileSystem.from_uri(uri)
    entries = filesystem.get_file_info(fs.FileSelector(root, True, recursive=True))
    return {entry.path.removeprefix(f"{root}/") for entry in entries if entry.is_file}


@pytest.mark.parametrize("every", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_run_killed_after_any_upload_resumes(every, uri, monkeypatch):
    with monkeypatch.context() as patch:
        uploads = kill_after_uploads(patch, 10**6)
        unbroken = train(**RUN, out=uri("whole"))
    first, second = (k for k, name in enumerate(uploads) if name == "manifest.json")
    for writes in range(len(uploads)) if every else (first, second - 3):
        out = uri(f"run{writes}")
        with monkeypatch.context() as patch, pytest.raises(Killed):
            kill_after_uploads(patch, writes)
            train(**RUN, out=out)
        if writes > first:
            assert evaluate(out).steps == (512 if writes > second else 256)
        else:
            with pytest.raises(SetupError, match="holds no checkpoint"):
                evaluate(out)
        assert train(**RUN, out=out, resume=True).regret == unbroken.regret
        assert files(out) == files(uri("whole"))


def test_old_checkpoints_go_and_errors_name_the_uri(uri):
    train(**RUN | {"steps": 1024}, out=uri("run"))
    assert {int(name[11:20]) for name in files(uri("run")) if "/" in name} == {512, 768, 1024}
    with pytest.raises(SetupError, match=r"^s3://\w+/run already holds a run"):
        train(**RUN, out=uri("run"))
    with pytest.raises(SetupError, match="s3://absent"):
        train(**RUN, out=uri("run").replace("s3://", "s3://absent"))


def test_an_algorithm_saves_a_scorable_checkpoint_to_a_uri(uri):
    algorithm = DelACConfig().environment("random_zero_sum").build_algo()
    regret = algorithm.train()["equilibrium"]["regret"]
    algorithm.save_to_path(uri("saved"))
    algorithm.stop()
    assert evaluate(uri("saved")).regret == pytest.approx(regret)
