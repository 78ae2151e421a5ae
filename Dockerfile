FROM dolfinx/dolfinx:v0.11.0

WORKDIR /fem-gelfand
COPY . .
# This finds the image's DOLFINx, and adds the system packages that gmsh and PyVista lack.
RUN make setup && rm -rf /var/lib/apt/lists/* /root/.cache/pip
ENV PATH=/fem-gelfand/.venv/bin:$PATH

CMD ["python", "demos/letter_A_2d.py"]
