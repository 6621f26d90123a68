PYTHON ?= python3
BIN := .venv/bin
BENCHMARKS ?= solver envs accuracy ablation speed twins race scaling real_envs large_teams from_play responses thresholds own_states suites field memory sizes

.PHONY: demo test test-slow test-lowest test-cluster test-gpu mutants lint format benchmarks benchmark-gambit benchmark-battle examples check-install env-pages defaults-page results-page

demo: .venv/compiled
	$(BIN)/delac train docs/examples/mixed_off_centre.csv --out runs/demo-$$(date +%Y%m%d-%H%M%S)

test: .venv/compiled
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

test-slow: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -m slow

# The lowest PettingZoo builds Box2D from source, which needs SWIG and a C++ compiler.
test-lowest: .venv-lowest/installed
	OMP_NUM_THREADS=1 .venv-lowest/bin/pytest -n 2 --dist worksteal

# These need root, and Debian's slurmctld, slurmd, munge and iproute2.
test-cluster: .venv/installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[cluster]"
	OMP_NUM_THREADS=1 $(BIN)/pytest -m cluster

test-gpu: .venv/compiled
	OMP_NUM_THREADS=1 $(BIN)/pytest -m gpu

mutants: .venv/compiled
	$(BIN)/pip install --quiet -c constraints.txt -e ".[mutants]"
	OMP_NUM_THREADS=1 $(BIN)/mutmut run
	$(BIN)/mutmut results

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: .venv/installed
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

benchmarks: .venv/installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[jax]"
	for name in $(BENCHMARKS); do OMP_NUM_THREADS=1 $(BIN)/python -m tests.benchmarks.$$name || exit; done

# pygambit compiles from source, which takes many minutes.
benchmark-gambit: .venv/installed
	$(BIN)/pip install -c constraints.txt -e ".[gambit]"
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.benchmarks.gambit

benchmark-battle: .venv/installed
	$(BIN)/pip install -c constraints.txt -e ".[magent2]"
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.benchmarks.battle

examples: .venv/installed .venv-examples/installed
	$(BIN)/python docs/examples/rllib_ppo.py
	for name in torchrl_reinforce benchmarl_mappo sb3_ppo; do \
		.venv-examples/bin/python docs/examples/$$name.py || exit; done

check-install:
	PYTHON=$(PYTHON) bash tests/packaging/check_install.sh

env-pages: .venv/installed
	$(BIN)/python -m docs.envs.make_pages

defaults-page: .venv/installed
	$(BIN)/python -m docs.make_defaults

results-page: .venv/installed
	$(BIN)/python -m docs.make_results

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

.venv/compiled: .venv/installed
	@echo "Compiling the solver. This happens once, and takes about a minute."
	$(BIN)/team-games solve gmp > /dev/null
	$(BIN)/python -m compileall -q rllib_delac team_symmetric_envs
	touch $@

.venv-lowest/installed: pyproject.toml constraints-lowest.txt
	test -x .venv-lowest/bin/pip || $(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/pip install --quiet -c constraints-lowest.txt -e ".[dev]"
	touch $@

# RLlib and the other libraries pin different versions of what they share.
.venv-examples/installed: pyproject.toml docs/examples/constraints.txt
	test -x .venv-examples/bin/pip || $(PYTHON) -m venv .venv-examples
	.venv-examples/bin/pip install --quiet -c docs/examples/constraints.txt -e ".[examples]"
	touch $@
