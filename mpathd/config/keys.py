"""Mesh keys: 32 random bytes each, written in base64, one per line."""

import base64
import re
import secrets
from pathlib import Path

from mpathd.config.errors import UserError
from mpathd.config.files import read_text

KEY_BYTES = 32
MAX_KEYS = 8
_ADVICE = "make one with `mpathd keygen`"


def generate_key() -> str:
    """A new key, as one line of a key file."""
    return base64.b64encode(secrets.token_bytes(KEY_BYTES)).decode()


def _decode(text: str) -> bytes | None:
    if re.fullmatch(r"[0-9a-fA-F]{64}", text):
        return bytes.fromhex(text)
    if re.fullmatch(r"[A-Za-z0-9+/_-]{43}=?", text):
        return base64.urlsafe_b64decode(text[:43] + "=")
    return None


def load_keys(path: Path | str) -> list[bytes]:
    """Read a key file. The first key signs and all verify, so keys can be rotated."""
    try:
        text = read_text(path, 1 << 16)
    except UserError as error:
        raise UserError(f"key_file {error}; {_ADVICE}") from None
    keys = []
    for number, line in enumerate(text.split("\n"), 1):
        # Joining two files that each begin with a byte order mark leaves one in the middle.
        if word := line.partition("#")[0].replace("\ufeff", "").strip():
            key = _decode(word)
            if key is None:
                # The line stays out of the message: it may be most of a secret.
                raise UserError(
                    f"key_file {path}: line {number} is not a key of {KEY_BYTES} bytes "
                    f"in base64 or hex; {_ADVICE}"
                )
            keys.append(key)
    if not keys:
        raise UserError(f"key_file {path}: holds no key; {_ADVICE}")
    if len(keys) > MAX_KEYS:
        raise UserError(f"key_file {path}: holds {len(keys)} keys; the limit is {MAX_KEYS}")
    return keys
