"""The file that holds a team's secret."""

import json
import os
import secrets
from contextlib import suppress
from pathlib import Path

from deepcord.errors import InputError
from deepcord.network.wire.envelope import check_secret

_RANDOM_BYTES = 32
# Anything longer is some other file.
_MOST_FILE_BYTES = 4096


def write_key_file(path: Path) -> None:
    """A new secret as hexadecimal text, with no newline, so that its bytes are the secret."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"{path} exists, and may be a team's key. Choose another name.") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another name.") from None
    try:
        with os.fdopen(descriptor, "w", encoding="ascii") as file:
            file.write(secrets.token_hex(_RANDOM_BYTES))
            file.flush()
            os.fsync(descriptor)
    except OSError:
        path.unlink()
        raise


def read_key_file(path: Path) -> bytes:
    """The file's text without what an editor adds around it, or if it is not text, its bytes."""
    try:
        with path.open("rb") as file:
            secret = file.read(_MOST_FILE_BYTES + 1)
    except OSError as error:
        # The name is not shown, since it may be the secret itself, given by mistake.
        raise InputError(
            f"cannot read the key file: {error.strerror}. Make one: deepcord keygen team.key"
        ) from None
    if len(secret) > _MOST_FILE_BYTES:
        raise InputError(f"{path} is too long for a key file. Make one: deepcord keygen team.key")
    with suppress(UnicodeDecodeError):
        secret = secret.decode(json.detect_encoding(secret)).encode().strip()
    check_secret(secret)
    return secret
