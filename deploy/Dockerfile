# A Beam worker with beam_sketches installed. From the checkout:
#   make wheel
#   docker build -f deploy/Dockerfile --build-arg BEAM_VERSION=2.78.0 -t IMAGE dist
# Both versions must equal those of the environment that launches the pipeline.
ARG PYTHON_VERSION=3.11
ARG BEAM_VERSION=2.78.0
FROM apache/beam_python${PYTHON_VERSION}_sdk:${BEAM_VERSION}
ARG BEAM_VERSION

COPY beam_sketches-*.whl worker-requirements.txt /opt/beam_sketches/
# Naming Beam again makes pip refuse an image whose version differs from the launcher's.
RUN pip install --no-cache-dir "apache-beam==${BEAM_VERSION}" \
    --requirement /opt/beam_sketches/worker-requirements.txt /opt/beam_sketches/*.whl

# Lets the processes of one worker share compiled kernels, even under a read-only root.
# Nothing is compiled into the image, because numba's cache is tied to the processor model.
ENV NUMBA_CACHE_DIR=/tmp/numba

# The base image's entry point starts Beam's harness, and must stay.
