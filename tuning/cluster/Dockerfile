# The image of kuberay-job.yaml. From the project's root:
#   docker build -f tuning/cluster/Dockerfile -t YOUR-IMAGE .
FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

WORKDIR /app
COPY pyproject.toml constraints.txt README.md LICENSE CITATION.cff delac_command.py ./
COPY team_symmetric_envs team_symmetric_envs
COPY rllib_delac rllib_delac
COPY tuning tuning

# Numba keys its cache by the CPU's model and features. These name a level that any x86-64 server of
# the last decade has, so that pods find the code that the build compiled. On ARM, use "generic" and "".
ENV NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=""

# The cluster extra adds ray[default], for `ray job submit` and the probes. Solving once compiles the
# solver, which every pod would otherwise do for a minute.
RUN pip install --no-cache-dir -c constraints.txt -e ".[cluster]" && team-games solve gmp
