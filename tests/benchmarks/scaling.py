"""A study on two cores against the same study on one. The machine must be otherwise idle."""

import tempfile
from functools import partial
from pathlib import Path

from rllib_delac import start_ray
from rllib_delac.study.runner import run_study
from tests.benchmarks.measure import row, run_parts, seconds

STUDY = "{games: [{source: random_general_sum, game_seeds: 24}], algorithms: [delac, ippo]}"


def cores():
    """one core, s | two cores, s | ratio. Starting the workers is included."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "study.yaml")
        file.write_text(STUDY)
        one, two = (
            seconds(partial(run_study, file, Path(folder, str(n)), None, n), 0) for n in (1, 2)
        )
    row(one, two, one / two)


if __name__ == "__main__":
    start_ray(num_cpus=2)
    run_parts(cores)
