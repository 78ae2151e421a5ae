"""The example of docs/surveys.md runs, and finds its letter."""

import re

from ranks import ROOT


def test_the_how_to_leads_to_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(
        "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "surveys.md").read_text("utf-8"), re.S)),
        names,
    )
    result = names["result"]
    assert result.converged and not result.warnings and (tmp_path / "out" / "result.png").exists()
    assert result.summary["convexification"]["sources"] == 4 and result.error(names["truth"]) < 0.55
