# The one recipe of the image. `vsmgw image build` runs it, and so does this, from a checkout's root:
#
#   docker build -f deploy/Dockerfile -t vsmgw .
#
# The steps are in inside.py. See docs/guides/deploy/image.md.
ARG BASE=python:3.13-slim

# A stage of its own, so that neither the wheels nor pip end up in the image.
FROM ${BASE} AS unpacked
USER 0:0
# The pattern makes deploy/wheels optional. Where it holds wheels, pip asks no index.
COPY pyproject.toml vsmgw/fleet/image/inside.py deploy/wheel[s] /vsmgw-build/
RUN ["python3", "-P", "/vsmgw-build/inside.py", "unpack"]

FROM ${BASE} AS dependencies
USER 0:0
COPY --from=unpacked /vsmgw-unpacked/ /
RUN ["python3", "-P", "/vsmgw-build/inside.py", "dependencies"]
# A base's health check would probe for a service that is not there.
HEALTHCHECK NONE
ENTRYPOINT ["/usr/local/bin/vsmgw"]
CMD ["--help"]

# `vsmgw image build` keeps the stage above as an image, and starts here when it has that.
FROM dependencies
COPY vsmgw /opt/vsmgw
RUN ["python3", "-P", "/opt/vsmgw/fleet/image/inside.py", "code"]
USER 10001:10001
