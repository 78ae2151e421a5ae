"""Where progress goes, however a program has set up logging."""

import logging

import pytest
from mpi4py import MPI

from fem_gelfand.runtime.progress import Progress


@pytest.mark.parametrize(
    ("root", "ours", "quiet", "is_logged", "is_printed"),
    [
        ("WARNING", "NOTSET", False, False, True),
        ("WARNING", "NOTSET", True, False, False),
        ("INFO", "NOTSET", False, True, False),
        ("INFO", "NOTSET", True, False, False),
        ("WARNING", "INFO", False, True, False),
        ("INFO", "WARNING", False, False, False),
    ],
)
def test_a_line_is_logged_or_else_printed_unless_it_is_turned_off(
    caplog, capsys, root, ours, quiet, is_logged, is_printed
):
    caplog.set_level(root)
    caplog.set_level(ours, "fem_gelfand")
    caplog.handler.setLevel(logging.NOTSET)
    Progress(MPI.COMM_SELF, quiet).say("50% done")
    assert caplog.record_tuples == [("fem_gelfand", logging.INFO, "50% done")] * is_logged
    assert capsys.readouterr().err.count(" s] 50% done\n") == is_printed
