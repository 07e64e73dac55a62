"""Real `deepcord agent` processes on loopback, a relay that can cut a link, and certificates."""

import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress

import numpy as np

import deepcord
from deepcord.deployment import Share
from deepcord.deployment.processes import free_ports

DEADLINE = 900


def wait_until(condition):
    deadline = time.monotonic() + DEADLINE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


class Fleet:
    """Each robot listens on a port of its own, and connects to its lower-numbered neighbours."""

    def __init__(self, graph, folder, protocol="tcp"):
        self.graph, self.folder, self.protocol = graph, folder, protocol
        self.paths = deepcord.split(graph, folder)
        self.ports = free_ports(len(self.paths))
        self.processes = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes.values():
            process.kill()
            process.wait()

    def endpoint(self, port):
        return f"{self.protocol}/127.0.0.1:{port}"

    def launch(self, robot, *flags, detours=None):
        """`detours` gives, by neighbour, another port to reach it through."""
        path, ports = self.paths[robot], dict(enumerate(self.ports)) | (detours or {})
        peers = [peer for peer in Share.load(path).neighbours if peer < robot]
        command = [sys.executable, "-m", "deepcord.cli", "agent", path, *flags]
        command += [f"--listen={self.endpoint(ports[robot])}"]
        command += [f"--connect={self.endpoint(ports[peer])}" for peer in peers]
        with path.with_suffix(".log").open("wb") as log:
            self.processes[robot] = subprocess.Popen(command, stdout=log, stderr=log)

    def log(self, robot):
        return self.paths[robot].with_suffix(".log").read_text()

    def hear(self, robot, words):
        wait_until(lambda: words in self.log(robot) or self.processes[robot].poll() is not None)
        assert words in self.log(robot)

    def result(self, robot, status=0):
        assert self.processes[robot].wait(DEADLINE) == status, self.log(robot)
        return json.loads(self.paths[robot].with_suffix(".json").read_text())

    def cost(self):
        # The others would wait long for one that has failed, and hide its log.
        def codes():
            return [process.poll() for process in self.processes.values()]

        wait_until(lambda: any(codes()) or None not in codes())
        assert not any(codes()), [self.log(robot) for robot in self.processes]
        results = [self.result(robot) for robot in range(len(self.paths))]
        assert {result["status"] for result in results} == {"converged"}
        keys = np.array([key for result in results for key in result["keys"]], dtype=np.uint64)
        poses = np.concatenate([result["poses"] for result in results])
        return self.graph.cost(poses[keys.argsort()])


class Relay:
    """Forwards connections from a port of its own to `target`, except while it is cut."""

    def __init__(self, target):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._target, self._ends, self._lock = target, [], threading.Lock()
        self._cut = False
        threading.Thread(target=self._serve, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut()
        _hang_up(self._listener)

    def cut(self):
        with self._lock:
            self._cut = True
            while self._ends:
                _hang_up(self._ends.pop())

    def restore(self):
        self._cut = False

    def _serve(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                with self._lock:
                    self._join(near)

    def _join(self, near):
        far = socket.socket()
        if self._cut or far.connect_ex(("127.0.0.1", self._target)):
            _hang_up(near, far)
            return
        self._ends += [near, far]
        for ends in ((near, far), (far, near)):
            threading.Thread(target=_pump, args=ends, daemon=True).start()


def _pump(source, sink):
    with suppress(OSError):
        while data := source.recv(2**16):
            sink.sendall(data)
    _hang_up(source, sink)


def _hang_up(*ends):
    for end in ends:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()


def make_certificate(folder, authority, name):
    """A key and a certificate for `name`, by the recipe of docs/robots.md."""

    def request(stem, *more):
        command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "365"]
        command += ["-subj", f"/CN={stem}", "-keyout", f"{stem}.key", "-out", f"{stem}.pem", *more]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    if not (folder / f"{authority}.pem").exists():
        request(authority)
    extensions = ["basicConstraints=CA:FALSE", "subjectAltName=IP:127.0.0.1"]
    signer = ["-CA", f"{authority}.pem", "-CAkey", f"{authority}.key"]
    request(name, *signer, *(word for value in extensions for word in ("-addext", value)))


def tls_settings(folder, authority, name):
    """Zenoh's settings to trust `authority`, and to show the certificate of `name` if any."""
    tls = {"root_ca_certificate": str(folder / f"{authority}.pem"), "enable_mtls": bool(name)}
    for role in ("listen", "connect") if name else ():
        tls[f"{role}_private_key"] = str(folder / f"{name}.key")
        tls[f"{role}_certificate"] = str(folder / f"{name}.pem")
    path = folder / f"{name}.json5"
    path.write_text(json.dumps({"transport": {"link": {"tls": tls}}}))
    return path
