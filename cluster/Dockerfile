# From the top of the repository: docker build -f cluster/Dockerfile -t sweepfarm .
# Python's minor version must be that of the machine that runs or submits jobs.
ARG PYTHON=3.11
FROM python:${PYTHON}-slim

COPY pyproject.toml README.md LICENSE /source/
COPY sweepfarm /source/sweepfarm
COPY jobs /source/jobs
# To match that machine's libraries: --build-arg PINS="numpy==2.4.* numba==0.68.*"
ARG PINS=""
RUN set -f && pip install --no-cache-dir "/source[s3,tls]" ${PINS} && rm -r /source

RUN useradd --create-home --uid 1000 sweepfarm && install -d -o sweepfarm /results
USER 1000
ENV HOME=/home/sweepfarm
WORKDIR /results
CMD ["sweepfarm", "--help"]
