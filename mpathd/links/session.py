"""Who is at the other end of one link: the handshake, the cookie and replay protection.

Each end has a random identity, and a session is a pair of them. An end adopts its peer's identity
only from a hello that echoes its current challenge, and then draws a new challenge. So nothing
recorded before an adoption can cause another.
"""

from collections import deque
from collections.abc import Callable
from hashlib import sha256

from mpathd.wire.control import NO_NONCE, NONCE_SIZE, Envelope, Hello, Rejected
from mpathd.wire.problems import LOOPED, Cause, Problem

Random = Callable[[int], bytes]

REPLAY_WINDOW = 1024
COMPLAINT_LIFE = 3.0


class ReplayWindow:
    """Accepts each counter above `floor` once, if it is within REPLAY_WINDOW of the highest."""

    def __init__(self, floor: int) -> None:
        self._top = floor
        self._seen = self._all = (1 << REPLAY_WINDOW) - 1

    def accept(self, counter: int) -> bool:
        age = self._top - counter
        if age < 0:
            self._seen = (self._seen << min(-age, REPLAY_WINDOW) | 1) & self._all
            self._top = counter
        elif age >= REPLAY_WINDOW or self._seen >> age & 1:
            return False
        else:
            self._seen |= 1 << age
        return True


def check_names(sender: str, receiver: str, peer: str, own: str) -> None:
    """Raises Rejected unless a message's two names are those that the link expects."""
    if sender != peer:
        text = f"peer calls itself {sender!r}, not {peer!r}"
        raise Rejected("wrong_peer", Problem(Cause.PEER_NAME, text))
    if receiver != own:
        text = f"peer expects {receiver!r}, not {own!r}"
        raise Rejected("wrong_peer", Problem(Cause.OWN_NAME, text))


def _derive(label: bytes, first: bytes, second: bytes) -> bytes:
    return sha256(label + first + second).digest()[:8]


class Session:
    """What follows from two identities. No key enters, so a session outlives a key rotation."""

    def __init__(self, identity: bytes, hello: Hello, counter: int) -> None:
        self.peer = hello
        self.window = ReplayWindow(counter)
        self.outgoing = _derive(b"session", identity, hello.identity)
        self.incoming = _derive(b"session", hello.identity, identity)
        low, high = sorted((identity, hello.identity))
        self.cookie = int.from_bytes(_derive(b"cookie", low, high)) or 1
        self.link = int.from_bytes(_derive(b"link", low, high)[:6])


class Neighbour:
    def __init__(self, name: str, boot: bytes, tag: int, peer: str, random: Random) -> None:
        self.tag = tag
        self.peer = peer
        self.up = False
        self.session: Session | None = None
        self._name = name
        self._boot = boot
        self._random = random
        self._identity = random(NONCE_SIZE)
        self._challenge = random(NONCE_SIZE)
        self._counter = 0
        self._retired: deque[bytes] = deque(maxlen=256)
        self._complaint: Problem | None = None
        self._complained = 0.0

    @property
    def working(self) -> bool:
        return self.up and self.session is not None

    def problem(self, now: float) -> Problem | None:
        if self.working:
            return None
        if self._complaint and now - self._complained <= COMPLAINT_LIFE:
            return self._complaint
        return None if self.session else Problem(Cause.UNANSWERED, "no answer yet")

    def complain(self, problem: Problem, now: float) -> None:
        if not self.working:
            self._complaint, self._complained = problem, now

    def next_counter(self) -> int:
        self._counter += 1
        return self._counter

    def hello(self, echo: bytes = NO_NONCE) -> Hello:
        knows = self.session.peer.identity if self.session else NO_NONCE
        own = self._boot, self._identity, self._challenge
        return Hello(*own, echo, knows, self.tag, self._name, self.peer)

    def restart(self) -> None:
        """Drop the session and become a stranger, so that the peer drops its half too."""
        self.session = None
        self._identity = self._random(NONCE_SIZE)
        self._challenge = self._random(NONCE_SIZE)

    def admit(self, envelope: Envelope) -> None:
        """Raises Rejected unless the datagram is new and belongs to this session."""
        if self.session is None:
            raise Rejected("no_session")
        if envelope.session != self.session.incoming:
            raise Rejected("replayed")
        self._count(self.session, envelope.counter)

    def greet(self, hello: Hello, counter: int) -> tuple[Hello | None, str | None]:
        """Take a hello. Returns the answer to send, and a reason if it counts as a drop."""
        if hello.boot == self._boot:
            raise Rejected("replayed", LOOPED)
        check_names(hello.sender, hello.receiver, self.peer, self._name)
        session, doubt = self.session, None
        if session and hello.identity == session.peer.identity:
            self._count(session, counter)
        elif (
            session
            and self.up
            and hello.boot == session.peer.boot
            and hello.tag != session.peer.tag
        ):
            raise Rejected("replayed")  # carried over from a parallel link
        elif hello.echo == self._challenge:
            self._adopt(hello, counter)
        else:
            # A restarted peer looks just like an old recording until it answers the challenge.
            if session:
                old = hello.identity in self._retired or hello.echo != NO_NONCE
                doubt = "replayed" if old else "unproven"
            return self.hello(hello.challenge), doubt
        return (None if hello.knows == self._identity else self.hello(hello.challenge)), None

    def _count(self, session: Session, counter: int) -> None:
        if not session.window.accept(counter):
            raise Rejected("replayed")
        self._complaint = None

    def _adopt(self, hello: Hello, counter: int) -> None:
        if self.session:
            self._retired.append(self.session.peer.identity)
        if hello.identity in self._retired:
            # Crossed links were put right. The peer may still hold the old session's stream.
            self._identity = self._random(NONCE_SIZE)
        self.session = Session(self._identity, hello, counter)
        self._challenge = self._random(NONCE_SIZE)
        self._complaint = None
