"""The two ways in which a run is refused or fails."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command exits with status 2."""


class ConvergenceError(RuntimeError):
    """A solve that did not converge. The command exits with status 1."""
