"""PETSc objects that live for one block. On several ranks the garbage collector does not free them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def temporaries() -> Iterator[Callable[[Any], Any]]:
    """Gives a function that returns its argument, and has it destroyed at the end of the block."""
    with ExitStack() as stack:

        def keep(item: Any) -> Any:
            stack.callback(item.destroy)
            return item

        yield keep
