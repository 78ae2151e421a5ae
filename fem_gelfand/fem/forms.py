"""Form compilation that survives a killed run."""

import re
from pathlib import Path

import ufl
from dolfinx import fem


def compiled(form: ufl.Form) -> fem.Form:
    """`fem.form`. Collective.

    A killed compilation leaves a file in the cache on which every later one waits in vain. It is removed.
    """
    try:
        return fem.form(form)
    except (TimeoutError, RuntimeError) as error:
        # Every rank gets here, but only the one that compiles is told the file's name.
        if stale := re.search(r"remove (.+libffcx_\w+\.c)\)", str(error)):
            Path(stale[1]).unlink(missing_ok=True)
    return fem.form(form)
