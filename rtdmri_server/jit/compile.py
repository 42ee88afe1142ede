"""Decorators for serial, cached kernels that release the GIL."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent.parent


def _candidates() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "CACHE_DIRECTORY"):
        if folder := os.environ.get(variable):
            yield Path(folder.split(":")[0])
    if folder := os.environ.get("XDG_CACHE_HOME"):
        yield Path(folder) / "rtdmri"
    if folder := os.environ.get("HOME"):
        yield Path(folder) / ".cache" / "rtdmri"


def _fingerprint() -> str:
    """A digest of the code that kernels take from other files, whose edits numba would miss."""
    digest = hashlib.sha256()
    for source in [*sorted(_PACKAGE.glob("jit/*.py")), _PACKAGE / "models" / "anisotropy.py"]:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _cache_folder() -> Path | None:
    """The first writable place. Without one, kernels compile at every start."""
    for root in _candidates():
        folder = root / f"kernels-{_fingerprint()}"
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


CACHE_FOLDER = _cache_folder()
if CACHE_FOLDER:
    numba.config.CACHE_DIR = str(CACHE_FOLDER)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls.

    It may call the helpers of its own file and of those that `_fingerprint` reads.
    """
    options = {"nogil": True, "error_model": "numpy", "cache": CACHE_FOLDER is not None}
    return cast(Function, numba.njit(function, **options))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, to be inlined into them."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(function, error_model="numpy", **options))


def subroutine(function: Function) -> Function:
    """As `helper`, for one that is too long to be worth inlining."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(function, error_model="numpy", **options))
