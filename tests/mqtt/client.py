"""MQTT as the specifications spell it, sharing no code with the server, and a blocking client."""

import select
import socket
import ssl

PINGREQ = b"\xc0\0"
PINGRESP = b"\xd0\0"
DISCONNECT = b"\xe0\0"


def text(value):
    data = value.encode() if isinstance(value, str) else value
    return len(data).to_bytes(2) + data


def sized(content):
    length = len(content)
    digits = []
    while not digits or length:
        length, digit = divmod(length, 128)
        digits.append(digit | (128 if length else 0))
    return bytes(digits) + content


def user_properties(values):
    return b"".join(b"\x26" + text(name) + text(value) for name, value in values.items())


def packet(head, content):
    return bytes([head]) + sized(content)


def connect(version=4, client_id="c", *, flags=2, keep_alive_s=0, properties=b"", more=b""):
    head = text("MQTT") + bytes([version, flags]) + keep_alive_s.to_bytes(2)
    return packet(
        0x10, head + (sized(properties) if version == 5 else b"") + text(client_id) + more
    )


def publish(topic, payload, number=1, *, qos=1, version=4, dup=False, properties=b""):
    head = text(topic) + (number.to_bytes(2) if qos else b"")
    head += sized(properties) if version == 5 else b""
    return packet(0x30 | dup << 3 | qos << 1, head + payload)


def puback(number):
    return b"\x40\x02" + number.to_bytes(2)


def pubrel(number):
    return b"\x62\x02" + number.to_bytes(2)


def tls(ca, identity):
    """Checks the server in full. `identity` has a cert and a key, or is None."""
    context = ssl.create_default_context(cafile=ca)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    if identity:
        context.load_cert_chain(identity["cert"], identity["key"])
    return context


class Client:
    """A meter's TLS connection to a running gateway."""

    def __init__(self, info, identity, version=4, *, context=None, name=None, **options):
        """`connack` is empty if the server hung up instead."""
        host = info["lmn"]["host"]
        port = info["lmn"]["port"]
        self.version = version
        self.id = (identity or {}).get("id")
        context = context or tls(info["ca"], identity)
        plain = socket.create_connection((host, port), timeout=30)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = context.wrap_socket(plain, server_hostname=name or host)
        self.send(connect(version, **options))
        self.connack = self.read()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, data):
        try:
            self.socket.sendall(data)
        except (ConnectionError, ssl.SSLError):
            return False
        return True

    def _take(self, size):
        data = b""
        try:
            while len(data) < size and (more := self.socket.recv(size - len(data))):
                data += more
        except (ConnectionError, ssl.SSLError):
            pass
        return data

    def read(self):
        """The next packet, or nothing once the connection has ended. Replies are all short."""
        head = self._take(2)
        return head + self._take(head[1]) if len(head) == 2 else b""

    def is_silent(self, seconds):
        return not self.socket.pending() and not select.select([self.socket], [], [], seconds)[0]

    def is_alive(self):
        return self.send(PINGREQ) and self.read() == PINGRESP

    def packets(self, payloads, kind="readings", first=1, **options):
        topic = kind if "/" in kind else f"meters/{self.id}/{kind}"
        return b"".join(
            publish(topic, payload, number, version=self.version, **options)
            for number, payload in enumerate(payloads, first)
        )

    def deliver(self, payloads, kind="readings", first=1, **options):
        """Publish at QoS 1, and insist on plain acks in the same order."""
        self.send(self.packets(payloads, kind, first, **options))
        for number in range(first, first + len(payloads)):
            assert self.read() == puback(number)
