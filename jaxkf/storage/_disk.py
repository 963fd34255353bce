"""Put bytes at a path, atomically."""

import contextlib
import errno
import os
import secrets
import stat
from typing import TypeAlias

Path: TypeAlias = str | os.PathLike[str]


def write(path: Path, content: bytes) -> None:
    """Write a draft and rename it, so the file is whole or untouched whenever the process stops."""
    target = os.path.realpath(os.fsdecode(path))
    old = _replaceable(target)
    draft = os.path.join(os.path.dirname(target), f".{secrets.token_hex(8)}.tmp")
    mode = 0o666 if old is None else 0o600  # Nobody may open it who cannot open the old file.
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_access(old, draft)
        os.replace(draft, target)
    except OSError as error:
        if error.filename != draft:
            raise
        raise OSError(error.errno, error.strerror, target) from None
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


def _replaceable(target: str) -> os.stat_result | None:
    """Look at what is there, if anything. A rename would replace it whatever its kind or mode."""
    try:
        old = os.stat(target)
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(old.st_mode):
        code = errno.EISDIR if stat.S_ISDIR(old.st_mode) else errno.EINVAL
        raise OSError(code, "save writes only regular files. Choose another path", target)
    if not (old.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, "the file is read-only. Choose another path", target)
    return old


def _copy_access(old: os.stat_result, draft: str) -> None:
    """Give the draft the old file's mode, and its group and owner as far as that is allowed."""
    if hasattr(os, "chown"):
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    mode, new = stat.S_IMODE(old.st_mode), os.stat(draft)
    if new.st_gid != old.st_gid:  # Its rights must not pass to another group.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if mode != stat.S_IMODE(new.st_mode):  # Some file systems have one mode, and refuse a chmod.
        os.chmod(draft, mode)
