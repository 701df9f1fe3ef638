"""How a connection ends: by a close, an abort, the peer's shutdown or its silence."""

import errno
import math

from testbed_agents.udt import packets
from testbed_agents.udt.exchange import Exchange
from testbed_agents.udt.options import Options
from testbed_agents.udt.packets import ABORTED, CLOSED, SHUTDOWN_HEARD, Control, Kind
from testbed_agents.udt.sender import Sender

_SHUTDOWNS = 8  # libudt never answers one, so their number must be bounded
_LAST_WORDS = 3
_ACK_AFTER_SHUTDOWN = 0.5  # libudt wakes its reader, who may close, before it sends the ACK
# libudt's recvmsg fails, and can lose a message, if a shutdown comes while it reads what it has acknowledged.
_TIME_TO_READ_MESSAGES = 0.2
_AFTER_REFUSAL = 1.0  # ICMP is reported ahead of datagrams that came before it, such as a shutdown


class Ending:
    def __init__(self, options: Options, now: float) -> None:
        self.closing = False
        self.finished = False
        self.peer_closed = False
        self.error: OSError | None = None
        self._options = options
        self._dead_at = now + options.peer_timeout
        self._trouble: OSError | None = None
        self._linger_until = math.inf
        self._acknowledged = -1
        self._shutdowns_left = _SHUTDOWNS
        self._shutdown_at = math.inf
        self._last_word: int | None = None
        self._last_ack_by = math.inf
        self._peer_reads_until = now

    def heard(self, now: float) -> None:
        self._dead_at, self._trouble = now + self._options.peer_timeout, None

    def on_path_error(self, error: OSError, now: float, final: bool) -> None:
        self._trouble = error
        if final:
            self._dead_at = min(self._dead_at, now + _AFTER_REFUSAL)
            if self._shutdown_at < math.inf:
                self.finished = True

    def fail(self, error: OSError) -> None:
        if not self.finished:
            self.error, self.finished, self._last_word = error, True, ABORTED

    def on_shutdown(self, packet: Control, exchange: Exchange, now: float) -> None:
        if packet.info in (CLOSED, ABORTED, SHUTDOWN_HEARD) and len(packet.words) == 1:
            exchange.sender.on_ack(packet.words, now)
        elif exchange.sender.outbox.buffer:
            self._last_ack_by = min(self._last_ack_by, now + _ACK_AFTER_SHUTDOWN)
            return
        self._accept_shutdown(packet.info, exchange)

    def _accept_shutdown(self, word: int, exchange: Exchange) -> None:
        self.finished = True
        self._last_word = SHUTDOWN_HEARD if word == CLOSED else None
        if undelivered := len(exchange.sender.outbox.buffer):
            reason = f"the peer closed the connection with {undelivered} bytes unacknowledged"
        elif word == ABORTED and not self.closing:
            reason = "the peer aborted the connection"
        elif exchange.receiver.lacks_data and not self.closing:
            reason = "the peer closed the connection before all its data had arrived"
        else:
            self.peer_closed = True
            return
        self.error = ConnectionResetError(errno.ECONNRESET, reason)

    def deadline(self) -> float:
        if self._shutdown_at < math.inf:
            return self._shutdown_at
        return min(self._dead_at, self._linger_until, self._last_ack_by)

    def transmit(self, exchange: Exchange | None, now: float) -> list[Control]:
        if exchange and not self.finished and self._shutdown_at == math.inf:
            self._await_acks(exchange, now)
        if now >= self._dead_at and self._shutdown_at == math.inf:
            self.fail(self._silence(exchange is not None))
        if exchange is None:
            return []
        if self.finished:
            word, self._last_word = self._last_word, None
            return [] if word is None else self._shutdown(word, exchange, now) * _LAST_WORDS
        if now < self._shutdown_at:
            return []
        self._shutdowns_left -= 1
        self._shutdown_at = now + min(max(exchange.rtt.mean / 2, 2 * packets.SYN), 0.25)
        self.finished = not self._shutdowns_left
        return self._shutdown(CLOSED, exchange, now)

    def _await_acks(self, exchange: Exchange, now: float) -> None:
        if self._options.messages:
            read_by = min(self._peer_reads_until, now + _TIME_TO_READ_MESSAGES)
            self._peer_reads_until = read_by if exchange.sender.delivered else math.inf
        if self._last_ack_by < math.inf:
            if now >= self._last_ack_by or not exchange.sender.outbox.buffer:
                self._accept_shutdown(0, exchange)
        elif self.closing and exchange.sender.delivered:
            self._shutdown_at = max(now, self._peer_reads_until)
        elif self.closing:
            self._linger(exchange.sender, now)

    def _linger(self, sender: Sender, now: float) -> None:
        if sender.acknowledged != self._acknowledged:
            self._acknowledged, self._linger_until = sender.acknowledged, now + self._options.linger
        if now >= self._linger_until:
            left, waited = len(sender.outbox.buffer), self._options.linger
            self.fail(
                TimeoutError(errno.ETIMEDOUT, f"the peer took none of the last {left} bytes in {waited:g} s")
            )

    def _silence(self, established: bool) -> OSError:
        if self._trouble and self._trouble.errno == errno.ECONNREFUSED:
            if established:
                return ConnectionResetError(errno.ECONNRESET, "the peer has gone: its port is closed")
            return ConnectionRefusedError(errno.ECONNREFUSED, "nothing listens on that port")
        cause = f" ({self._trouble.strerror})" if self._trouble else ""
        return TimeoutError(
            errno.ETIMEDOUT, f"no word from the peer for {self._options.peer_timeout:g} s{cause}"
        )

    @staticmethod
    def _shutdown(word: int, exchange: Exchange, now: float) -> list[Control]:
        """libudt needs the ACK. Our own peer finds its number in the shutdown too, so either may be lost."""
        ack = exchange.receiver.full_ack(now)
        return [ack, Control(Kind.SHUTDOWN, word, ack.words[:1])]
