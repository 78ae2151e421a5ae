# Any Debian or Ubuntu image that has DOLFINx 0.11 or conda, or on x86-64 offers Python 3.12 or later.
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM $BASE

WORKDIR /fem-gelfand
ENV PATH=/fem-gelfand/.venv/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
# The demos write to /fem-gelfand/out. Mount a folder there.
CMD ["python", "demos/letter_A_2d.py"]

# The dependencies have a layer of their own, which a change to the source leaves alone.
COPY pyproject.toml constraints.txt environment.yml ./
COPY scripts/setup.sh scripts/
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        ca-certificates make python3 python3-venv \
    && bash scripts/setup.sh --dependencies-only \
    && apt-get clean && rm -rf /var/lib/apt/lists/* /tmp/cache

COPY . .
RUN make setup && rm -rf /tmp/cache
