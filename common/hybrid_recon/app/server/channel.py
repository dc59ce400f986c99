"""Whole messages from and to one client, within the server's limits."""

import socket
import struct
import threading
import time

from hybrid_recon.app.server.limits import Limits
from hybrid_recon.errors import InputError
from hybrid_recon.mri.io.mrd import stream

_PIECE = 2**20


class Channel:
    def __init__(self, connection: socket.socket, limits: Limits) -> None:
        self._connection, self._limits, self._sending = connection, limits, threading.Lock()
        self._message, self._deadline = bytearray(), 0.0
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # A socket has one timeout, and the thread that sends needs its own.
        self._out = connection.dup()
        self._out.settimeout(limits.idle_seconds)

    def receive(self) -> tuple[int, bytearray]:
        """The next message's kind, and all of its bytes."""
        self._message, self._deadline = bytearray(), time.monotonic() + self._limits.idle_seconds
        (kind,) = struct.unpack("<H", self.read(2))
        if kind != stream.CLOSE:
            self.read(2 + stream.content_bytes(self, kind) - len(self._message))
        return kind, self._message

    def read(self, size: int, /) -> bytes:
        """More of the message."""
        start = len(self._message)
        if start + size > self._limits.message_mb * 2**20:
            raise InputError(f"has a message of over {self._limits.message_mb:g} MB, the server's limit")
        while (missing := start + size - len(self._message)) > 0:
            try:
                self._connection.settimeout(max(self._deadline - time.monotonic(), 1e-3))
                piece = self._connection.recv(min(missing, _PIECE))
            except TimeoutError:
                raise InputError(f"stalled for {self._limits.idle_seconds:g} s, the server's limit") from None
            except ConnectionError:
                piece = b""
            if not piece:
                raise InputError("was cut off before its closing message")
            self._message += piece
        return bytes(self._message[start:])

    def send(self, message: bytes) -> None:
        with self._sending:
            try:
                self._out.sendall(message)
            except OSError:
                self._out.close()  # Later messages then fail at once.
                raise

    def tell(self, level: str, text: str) -> None:
        """Scanners log a text by its first word: INFO, WARNING or ERROR."""
        content = f"{level:8} {text}".replace("\0", "").encode(errors="replace") + b"\0"
        self.send(struct.pack("<HI", stream.TEXT, len(content)) + content)

    def finish(self, patience: float = 2.0) -> None:
        """Closing with unread data would reset the connection, and the client would lose what it was told."""
        with self._out:
            self.send(struct.pack("<H", stream.CLOSE))
            self._connection.shutdown(socket.SHUT_WR)
        deadline = time.monotonic() + patience
        self._connection.settimeout(patience)
        while time.monotonic() < deadline and self._connection.recv(_PIECE):
            pass
