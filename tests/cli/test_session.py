"""What a command says besides its output."""

import warnings

from fem_gelfand.cli import session


def test_a_warning_that_the_result_repeats_is_printed_once(capsys):
    def command(ranks):
        warnings.warn("A source is left out.", stacklevel=1)
        for text in ("A source is left out.", "The fit is poor."):
            ranks.warn(text)
        return 0

    assert session.run(command, solves=False) == 0
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["fem-gelfand: warning: A source is left out.", "fem-gelfand: warning: The fit is poor."]
