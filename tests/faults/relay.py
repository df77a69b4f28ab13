"""A TCP relay on loopback that fails as networks do.

A silent connection passes nothing on, not even that one end has closed. The kernel still acknowledges
what is sent to it, so only a deadline of the sender's own will find it out.
"""

import socket
import socketserver
import threading
import time
from contextlib import suppress
from typing import Self


class Relay(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, target: int):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.port = self.server_address[1]
        # For new connections: the port that they reach, and the seconds that they take.
        self.target, self.delay = target, 0.0
        self.connections: list[_Connection] = []
        self.marks: tuple[bytes, ...] = ()
        self.saw_marks = threading.Event()

    def silence_open(self) -> None:
        for connection in list(self.connections):
            connection.silent = True

    def close_open(self) -> None:
        for connection in list(self.connections):
            connection.close()

    def switch_to(self, target: int) -> None:
        self.target = target
        self.close_open()

    def silence_at(self, *marks: bytes) -> None:
        """A client that sends these in order goes silent, and the last of them does not arrive."""
        self.marks = marks

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.close_open()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    server: Relay

    def handle(self) -> None:
        self.silent, self.marks_seen, self.closed = False, 0, threading.Event()
        time.sleep(self.server.delay)
        with socket.socket() as self.onward, suppress(OSError):
            self.server.connections.append(self)
            self.onward.connect(("127.0.0.1", self.server.target))
            threading.Thread(target=self.copy, args=(self.onward, self.request), daemon=True).start()
            self.copy(self.request, self.onward)
            self.closed.wait()

    def copy(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65_536):
                if source is self.request:
                    self.look_for_marks(data)
                if not self.silent:
                    sink.sendall(data)
        if not self.silent:
            self.close()

    def look_for_marks(self, data: bytes) -> None:
        for mark in self.server.marks[self.marks_seen :]:
            if mark not in data:
                return
            self.marks_seen += 1
        if self.server.marks:
            self.silent = True
            self.server.saw_marks.set()

    def close(self) -> None:
        for end in (self.request, self.onward):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self.closed.set()
