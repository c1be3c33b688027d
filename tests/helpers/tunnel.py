"""A forwarded port on this machine, as SSH makes one, which a test can freeze or cut."""

import contextlib
import socket
import threading


class Tunnel:
    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.sockets = [self.listener]
        self.flowing = threading.Event()
        self.flowing.set()

    def lead_to(self, url):
        port = int(url.rstrip("/").rpartition(":")[2])
        threading.Thread(target=self._accept, args=(port,), daemon=True).start()
        return f"http://localhost:{self.port}/"

    def cut(self):
        for own in self.sockets:
            with contextlib.suppress(OSError):
                own.shutdown(socket.SHUT_RDWR)
            own.close()
        self.flowing.set()

    def _accept(self, port):
        with contextlib.suppress(OSError):
            while True:
                near = self.listener.accept()[0]
                far = socket.create_connection(("127.0.0.1", port))
                self.sockets += [near, far]
                for ends in (near, far), (far, near):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                self.flowing.wait()
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)
