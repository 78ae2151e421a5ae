"""Files that appear whole or not at all."""

import glob
import os
import secrets
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_gelfand.base.errors import InputError

Writer = Callable[[Path], object]

STOPS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name))
"""The signals that ask a process to end."""

_unfinished: set[Path] = set()


def write(path: str | Path, writer: Writer) -> None:
    """Have `writer` fill a hidden file with the same extension, which then takes the place of `path`."""
    write_together({Path(path): writer})


def write_together(writers: Mapping[Path, Writer], obsolete: Sequence[Path] = ()) -> None:
    """Replace several files, and remove the `obsolete` ones, only once all are written.

    The first file is never missing, and old files never stand beside new ones.
    """
    drafts: dict[Path, Path] = {}
    try:
        for path, writer in writers.items():
            with _reported(path):
                target = _target(path)
                drafts[target] = _draft(target)
                _unfinished.add(drafts[target])
                writer(drafts[target])
                with _kept(path), open(drafts[target], "rb+") as file:
                    os.fsync(file.fileno())
        with _reported(next(iter(writers))), _signals_held():
            for path in [*obsolete, *list(drafts)[1:]]:
                path.unlink(missing_ok=True)
            for path, draft in drafts.items():
                with _kept(path):
                    os.replace(draft, path)
    finally:
        _discard(drafts.values())


def abandon() -> None:
    """Remove the drafts now being written, before the process ends without unwinding."""
    _discard(_unfinished)


def check_writable(path: str | Path) -> None:
    """Make the folder of `path`, and refuse now if the file could not be written later."""
    with _reported(Path(path)):
        draft = _draft(_target(Path(path)))
        try:
            draft.write_bytes(bytes(4096))
        finally:
            draft.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Remove what a killed writer of `path` has left."""
    _discard(path.parent.glob(f".{glob.escape(path.stem[:50])}.????????.partial{path.suffix}"))


def _discard(drafts: Iterable[Path]) -> None:
    for draft in list(drafts):
        _unfinished.discard(draft)
        with suppress(OSError):
            draft.unlink()


def _target(path: Path) -> Path:
    """The file behind any link, in a folder that exists."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: This is a folder or a device, not a file. Choose another name.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path.parent}: A file stands in the way of this folder. Choose another.") from None
    return target


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.stem[:50]}.{secrets.token_hex(4)}.partial{path.suffix}")


@contextmanager
def _reported(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: Cannot be written ({error.strerror or error}). "
            "Choose a folder that you may write to and that has free space."
        ) from error


@contextmanager
def _kept(path: Path) -> Iterator[None]:
    """For a step that needs the draft of `path` to be still there."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(
            f"{path}: Its draft was removed, perhaps by another run in the same folder. "
            "Give each run a folder of its own."
        ) from None


@contextmanager
def _signals_held() -> Iterator[None]:
    """Put off `STOPS` until the block has ended."""
    caught: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in STOPS if in_main and signal.getsignal(n) is not None]
    before = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for number in dict.fromkeys(caught):
            signal.raise_signal(number)
