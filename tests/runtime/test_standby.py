"""A call in a process that stood by gives what it would have given here."""

import os
import sys

import pytest

from fem_gelfand.runtime.standby import standby

MODULE = """
import os, warnings
def work(x):
    print("noise")
    if x < 0:
        warnings.warn("negative")
    return 1 / x, os.getpid()
"""


@pytest.fixture(autouse=True)
def module(tmp_path, monkeypatch):
    (tmp_path / "slow_module.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("slow_module", None)


def test_the_first_call_is_made_elsewhere_and_later_ones_here():
    with standby("slow_module", "work", busy=0) as work:
        value, process = work(4)
        assert value == 0.25 and process != os.getpid() and "slow_module" not in sys.modules
        assert work(2) == (0.5, os.getpid())


def test_without_a_spare_core_the_call_is_made_here():
    with standby("slow_module", "work", busy=os.cpu_count()) as work:
        assert work(2) == (0.5, os.getpid())


def test_an_error_reaches_the_caller():
    with standby("slow_module", "work", busy=0) as work, pytest.raises(ZeroDivisionError):
        work(0)


def test_a_warning_reaches_the_caller():
    with standby("slow_module", "work", busy=0) as work, pytest.warns(UserWarning, match="negative"):
        assert work(-1)[0] == -1
