"""Write files whole or not at all, and never over an input."""

from __future__ import annotations

import os
import secrets
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from clusterrct.errors import DesignError


def check_targets(paths: Sequence[Path], inputs: Collection[Path]) -> None:
    """Refuse paths that cannot be written, or must not be."""
    for path in paths:
        if path.exists() and any(one.exists() and path.samefile(one) for one in inputs):
            raise DesignError(f"{str(path)!r} is an input, and would be lost. Choose another name.")
        if path.is_dir():
            raise DesignError(f"{str(path)!r} is a folder. Give the name of a file.")
        if not path.parent.is_dir():
            raise DesignError(f"There is no folder {str(path.parent)!r}. Create it first.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise DesignError("Two outputs have the same name. Give each its own.")


def save(files: Iterable[tuple[Path, bytes]], inputs: Collection[Path]) -> None:
    """Write every file under a temporary name, and only then give them their own."""
    files = list(files)
    check_targets([path for path, _ in files], inputs)
    staged: dict[Path, Path] = {}
    current = None
    try:
        for current, content in files:
            target = current.resolve()
            if target.exists():
                if not target.is_file():  # a pipe or a device must not be replaced
                    current.write_bytes(content)
                    continue
                target.open("ab").close()  # fails now if a spreadsheet has it open
            staged[target] = target.with_name(f".{secrets.token_hex(6)}.tmp")
            staged[target].write_bytes(content)
            if target.exists():
                staged[target].chmod(target.stat().st_mode)
        for current, temporary in staged.items():
            os.replace(temporary, current)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(current)) from None
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)
