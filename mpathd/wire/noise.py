"""The handshake Noise_NNpsk0_25519_AESGCM_SHA256, in the terms of the Noise specification.

    -> psk, e
    <- e, ee

The first message proves the pre-shared key, so a stranger's costs no Diffie-Hellman operation.
"""

import hmac
from hashlib import sha256
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

PROTOCOL = b"Noise_NNpsk0_25519_AESGCM_SHA256"  # as long as a hash, so it is used as it is
KEY_SIZE = 32

_FIRST_NONCE = bytes(12)  # no key of this pattern's handshake is used twice


class Invalid(Exception):
    """The message was changed, or made with another key."""


class State(NamedTuple):
    """The SymmetricState. It is immutable, so that a forged message cannot spoil a handshake."""

    chaining_key: bytes
    hash: bytes
    key: bytes

    def mix_hash(self, data: bytes) -> "State":
        return self._replace(hash=sha256(self.hash + data).digest())

    def mix_key(self, material: bytes) -> "State":
        chaining_key, key, _ = _hkdf(self.chaining_key, material)
        return State(chaining_key, self.hash, key)

    def mix_ephemeral(self, public: bytes) -> "State":
        return self.mix_hash(public).mix_key(public)

    def encrypt(self, plain: bytes) -> tuple["State", bytes]:
        sealed = AESGCM(self.key).encrypt(_FIRST_NONCE, plain, self.hash)
        return self.mix_hash(sealed), sealed

    def decrypt(self, sealed: bytes) -> tuple["State", bytes]:
        try:
            plain = AESGCM(self.key).decrypt(_FIRST_NONCE, sealed, self.hash)
        except InvalidTag:
            raise Invalid from None
        return self.mix_hash(sealed), plain

    def split(self) -> tuple[bytes, bytes]:
        """The keys with which the initiator and the responder send."""
        return _hkdf(self.chaining_key, b"")[:2]


class Initiator:
    """`secret` is the ephemeral private key: 32 random bytes, for this handshake alone."""

    def __init__(self, psk: bytes, prologue: bytes, payload: bytes, secret: bytes) -> None:
        self._secret = X25519PrivateKey.from_private_bytes(secret)
        public = self._secret.public_key().public_bytes_raw()
        self._state, sealed = _start(psk, prologue).mix_ephemeral(public).encrypt(payload)
        self.message = public + sealed

    def finish(self, message: bytes) -> tuple[State, bytes]:
        """The final state and the response's payload. Raises Invalid."""
        public = message[:KEY_SIZE]
        state = self._state.mix_ephemeral(public).mix_key(_agree(self._secret, public))
        return state.decrypt(message[KEY_SIZE:])


class Responder:
    """Raises Invalid unless the message was made with `psk`."""

    def __init__(self, psk: bytes, prologue: bytes, message: bytes) -> None:
        self._theirs = message[:KEY_SIZE]
        state = _start(psk, prologue).mix_ephemeral(self._theirs)
        self._state, self.payload = state.decrypt(message[KEY_SIZE:])

    def finish(self, payload: bytes, secret: bytes) -> tuple[State, bytes]:
        """The final state and the response. Raises Invalid."""
        private = X25519PrivateKey.from_private_bytes(secret)
        public = private.public_key().public_bytes_raw()
        state = self._state.mix_ephemeral(public).mix_key(_agree(private, self._theirs))
        state, sealed = state.encrypt(payload)
        return state, public + sealed


def _start(psk: bytes, prologue: bytes) -> State:
    chaining_key, digest, key = _hkdf(PROTOCOL, psk)
    return State(chaining_key, PROTOCOL, key).mix_hash(prologue).mix_hash(digest)


def _agree(secret: X25519PrivateKey, public: bytes) -> bytes:
    try:
        return secret.exchange(X25519PublicKey.from_public_bytes(public))
    except ValueError:  # cut short, or a point of low order
        raise Invalid from None


def _hkdf(chaining_key: bytes, material: bytes) -> tuple[bytes, bytes, bytes]:
    key = hmac.digest(chaining_key, material, "sha256")
    first = hmac.digest(key, b"\1", "sha256")
    second = hmac.digest(key, first + b"\2", "sha256")
    return first, second, hmac.digest(key, second + b"\3", "sha256")
