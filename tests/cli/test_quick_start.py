"""Help, argument errors and reports do not wait for RLlib."""

import shutil

from tests.processes import python
from tests.samples import DATA

CODE = """
import sys, delac_command
def status(*arguments):
    sys.argv[1:] = arguments
    try:
        return delac_command.main()
    except SystemExit as stop:
        return stop.code
study = sys.argv[1]
assert [status("--help"), status("train", "--help"), status("tarin")] == [0, 0, 2]
assert "numpy" not in sys.modules
for wrong in (["--algo", "x"], ["--steps", "0"], ["--set", "lr"], ["--resume"], ["--preset", "x"]):
    assert status("train", "gmp", *wrong) == 2
assert status("report", study) == 0
assert not {"ray", "torch"} & sys.modules.keys()
"""


def test_rllib_is_not_imported(tmp_path):
    study = shutil.copytree(DATA / "version1" / "study", tmp_path / "study")
    assert "delac, iql" in python(CODE, study).stdout.replace("\n", " ")
    assert (study / "report.html").exists()
