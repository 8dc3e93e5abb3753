"""A TCP proxy on loopback whose connections can be cut."""

import contextlib
import socket
import struct
import threading

from tests.support.environment import free_port


class Proxy:
    """Each connection goes to the first of the ports that takes it."""

    def __init__(self, *targets):
        self.targets, self._open = targets, set()
        self.port = free_port()
        self._listener = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._connect, args=self._listener.accept()[:1], daemon=True).start()

    def _connect(self, caller):
        for port in self.targets:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)) as called:
                back = threading.Thread(target=self._copy, args=(called, caller), daemon=True)
                back.start()
                self._copy(caller, called)
                back.join()
                break
        caller.close()

    def _copy(self, source, to):
        self._open.add(source)
        with contextlib.suppress(OSError):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                to.sendall(data)
        self._open.discard(source)
        with contextlib.suppress(OSError):
            to.shutdown(socket.SHUT_RDWR)

    def cut(self):
        for each in list(self._open):
            with contextlib.suppress(OSError):
                each.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()
