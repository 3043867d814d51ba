"""Writing files so that a failure is explained and leaves the old file whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write at `path` as the user's to cure."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write there ({error.strerror}). Choose another place.") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch path beside `path`, which takes its place once the block has ended well."""
    with writing(path):
        if path.exists() and not path.is_file():  # a device or a pipe is written to, never replaced
            yield path
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f".{os.getpid()}.{target.name}")
        try:
            yield scratch
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
