"""Write files so that a failure leaves what was there before."""

import gzip
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from deepcord.errors import InputError


def check_writable(path: Path) -> None:
    """Raise `InputError` if no file can be made at `path`. Nothing is created."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} exists and is not a plain file. Choose another name.")
        parent = next(folder for folder in path.resolve().parents if folder.exists())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another name.") from None
    if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
        raise InputError(f"{parent} is not a folder that can be written to. Choose another.")


def encoded_lines(lines: Iterable[str]) -> Iterable[bytes]:
    return (f"{line}\n".encode() for line in lines)


def write_files(contents: Mapping[Path, Iterable[str]], remove: Sequence[Path] = ()) -> None:
    """Write each path's lines as UTF-8, gzipped if its name ends in .gz, by `write_bytes`."""
    encoded: dict[Path, Iterable[bytes]] = {}
    for path, lines in contents.items():
        chunks = encoded_lines(lines)
        encoded[path] = (
            [gzip.compress(b"".join(chunks), 6, mtime=0)] if path.suffix == ".gz" else chunks
        )
    write_bytes(encoded, remove)


def write_bytes(contents: Mapping[Path, Iterable[bytes]], remove: Sequence[Path] = ()) -> None:
    """Write each path's chunks, and delete the files `remove`.

    No file is replaced or deleted until all are safely on disk. Once this returns, the change
    outlasts a power cut.
    """
    for path in contents:
        check_writable(path)
    drafts: dict[Path, Path] = {}
    folders = {path.parent for path in remove}
    try:
        for path, encoded in contents.items():
            target = path.resolve()
            # A folder that is made here is itself a new name in the folder above.
            folders |= {target.parent, *(new.parent for new in target.parents if not new.exists())}
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = target.with_name(f".{uuid.uuid4().hex}.part")
            drafts[draft] = target
            with draft.open("xb") as file:
                file.writelines(encoded)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
        # Deleting comes first, since where case is ignored an old name may be a new file's too.
        for path in remove:
            path.unlink(missing_ok=True)
        for draft, path in drafts.items():
            draft.replace(path)
        for path in folders:
            _sync_folder(path)
    except OSError as error:
        # A full disk names no file, and anything else names the draft.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """A file's name is on disk only once its folder is. Windows cannot open a folder."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
