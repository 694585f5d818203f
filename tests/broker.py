"""A Mosquitto of the test's own, on loopback."""

import socket
import subprocess
from contextlib import contextmanager

from tests.rig import eventually
from tests.support import need_program


def _answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def mosquitto(folder, port, more=""):
    config = folder / "mosquitto.conf"
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nuser root\n{more}")
    with (folder / "mosquitto.log").open("ab") as log:
        process = subprocess.Popen([need_program("mosquitto"), "-c", config], stderr=log)
    try:
        eventually(lambda: process.poll() is not None or _answers(port))
        assert process.poll() is None, (folder / "mosquitto.log").read_text()
        yield
    finally:
        process.kill()
        process.wait()
