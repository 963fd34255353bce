"""The container: a NumPy archive of arrays, with a header in JSON."""

import contextlib
import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "jaxkf", 1
Arrays = dict[str, np.ndarray]


def write(path: Any, header: dict[str, Any], arrays: Arrays) -> None:
    """The file is whole or untouched, whenever the process stops."""
    path = Path(os.path.realpath(path))
    text = json.dumps({"format": FORMAT, "version": VERSION, "arrays": sorted(arrays)} | header)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            entries: dict[str, Any] = {"header": np.array(text), **arrays}
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            draft.unlink()


def read(path: Any) -> tuple[dict[str, Any], Arrays]:
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise _foreign(path)
        file.seek(0)
        try:
            if broken := zipfile.ZipFile(file).testzip():
                raise zipfile.BadZipFile(f"{broken} fails its checksum")
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = _header(archive)
                if header is None:
                    raise LookupError
                arrays = {name: archive[name] for name in archive.files if name != "header"}
        except LookupError:
            raise _foreign(path) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
            RuntimeError,
        ) as error:
            raise damaged(path, error) from error
    if type(header.get("version")) is not int or header["version"] > VERSION:
        raise ValueError(
            f"{path} has version {header.get('version')} of the format, but this jaxkf reads "
            f"only up to {VERSION}. Upgrade jaxkf."
        )
    if header.get("arrays") != sorted(arrays):
        raise damaged(path, KeyError("its arrays are not those of its header"))
    return header, arrays


def damaged(path: Any, cause: Exception) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause!r:.80}). Copy or save it again.")


def _foreign(path: Any) -> ValueError:
    return ValueError(f"{path} was not written by kf.save. For a pickle, use pickle.load.")


def _header(archive: Any) -> dict[str, Any] | None:
    try:
        header = json.loads(str(archive["header"])) if "header" in archive.files else None
    except json.JSONDecodeError:
        return None
    return header if isinstance(header, dict) and header.get("format") == FORMAT else None
