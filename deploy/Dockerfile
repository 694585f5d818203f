# The image of a checkout, for those who build with Docker alone. From the checkout's root:
#
#   docker build -f deploy/Dockerfile -t vsmgw .
#
# `vsmgw image build` runs the same steps, which are in inside.py. See docs/image.md.
ARG BASE=python:3.13-slim
FROM ${BASE}
USER 0:0

# The pattern makes deploy/wheels optional. Where it holds wheels, pip asks no index.
COPY pyproject.toml vsmgw/fleet/image/inside.py deploy/wheel[s] /tmp/vsmgw-build/
RUN ["python3", "-P", "/tmp/vsmgw-build/inside.py", "dependencies", "/tmp/vsmgw-build"]

COPY vsmgw /tmp/vsmgw-build/vsmgw
RUN ["python3", "-P", "/tmp/vsmgw-build/vsmgw/fleet/image/inside.py", "code", "/tmp/vsmgw-build"]

USER 10001:10001
ENTRYPOINT ["/usr/local/bin/vsmgw"]
CMD ["--help"]
