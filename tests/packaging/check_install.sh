#!/usr/bin/env bash
# Installs the last commit from a git URL into a new venv, and uses it outside the checkout.
# It downloads packages, so it is not part of the test suite.
set -euo pipefail
repo=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv venv
install() { venv/bin/pip install --quiet -c "$repo/constraints.txt" "$1 @ git+file://localhost$repo"; }

install team-symmetric-marl
venv/bin/python - <<'PY'
from importlib.util import find_spec
import team_symmetric_envs as tse
assert not find_spec("torch") and not find_spec("ray")
env = tse.parallel_env("smart_grid", render_mode="rgb_array")
env.reset()
env.step(dict.fromkeys(env.agents, 0))
assert env.render().ndim == 3 and tse.solve(env.game).regret < 1e-6
PY
if venv/bin/delac train gmp 2> message; then exit 1; fi
grep -F '[rllib]' message

install "team-symmetric-marl[rllib]"
cp "$repo/docs/examples/mixed_off_centre.csv" .
venv/bin/delac train mixed_off_centre.csv --out run
venv/bin/delac eval run --json | venv/bin/python -c "import json; assert json.loads(input())['regret'] < 1e-3"
echo "The installed package works."
