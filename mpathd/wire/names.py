"""How names travel in packets."""

import hashlib
from functools import lru_cache


@lru_cache(maxsize=8192)
def name_id(name: str) -> int:
    """The 32 bits, never all zero, that stand for a node's or a law's name."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:4]) or 1
