"""The examples of docs/extending.md run, and find what they set out to."""

import re

import numpy as np
import pytest
from ranks import ROOT

EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "extending.md").read_text("utf-8"), re.S)


@pytest.mark.parametrize(
    ("code", "most"), list(zip(EXAMPLES, (0.15, 0.03), strict=True)), ids=["prior", "scipy"]
)
def test_an_example_recovers_its_coefficient(code, most):
    names = {}
    exec(code, names)
    found, n = names["found"], len(names["found"])
    true = names["truth"].a.reshape(n, 2, n, 2).mean((1, 3))
    assert np.linalg.norm(found - true) < most * np.linalg.norm(true)
