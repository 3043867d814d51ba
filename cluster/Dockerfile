# The image for every pod of rayjob.yaml. From the repository's root:
#   docker build -f cluster/Dockerfile -t cusum-testbed:0.1.0 .
FROM python:3.11-slim-bookworm

# KubeRay's health probes call wget.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY testbed testbed
# A RayJob is submitted through the dashboard, which the "default" extra brings.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "ray[default]==2.61.0" . && useradd --create-home --uid 1000 ray

USER 1000
WORKDIR /home/ray
