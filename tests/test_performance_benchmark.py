"""The race against plain L-BFGS stops for the reasons that its page gives."""

from benchmarks.performance.lbfgs import STRIDE, race


def test_lbfgs_is_stopped_when_it_first_reaches_the_error():
    run = race("A2", patience=1e6, margin=1.05, repeats=1, nodes=8)
    assert run["plain"]["reached"] and run["plain"]["error"] <= 1.05 * run["ours"]["error"]
    assert run["plain"]["iterations"] > max(run["ours"]["iterations"], STRIDE)


def test_lbfgs_is_stopped_when_its_time_is_up():
    run = race("A2", patience=0, margin=1.0, repeats=1, nodes=8)
    assert not run["plain"]["reached"] and run["plain"]["iterations"] == 0
