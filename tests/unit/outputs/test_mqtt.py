"""MQTT against a real Mosquitto, with and without TLS."""

import os
import random
import socket
import subprocess

import pytest

from ldmingest.outputs.base import Failure
from tests.support.processes import eventually

PLAIN_PORT, TLS_PORT = 1883, 8883


class Host:
    """A loopback address of our own, on which the test holds both standard ports."""

    def __init__(self, launch, program):
        self._launch, self._program = launch, program
        self.address = f"127.{random.randint(1, 250)}.{random.randint(1, 250)}.{random.randint(1, 250)}"
        self.held = {port: socket.socket() for port in (PLAIN_PORT, TLS_PORT)}

    def start_broker(self, port, *, tls, anonymous=True):
        settings = f"listener {port} {self.address}\nallow_anonymous {str(anonymous).lower()}\nlog_type all\n"
        if tls:
            request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out ca.pem"
            names = f"-subj /CN=broker -addext subjectAltName=IP:{self.address}"
            command = [self._program("openssl"), *request.split(), *names.split()]
            subprocess.run(command, cwd=self._launch.folder, check=True, capture_output=True)
            settings += "certfile ca.pem\nkeyfile key.pem\n"
        (self._launch.folder / "broker.conf").write_text("user root\n" * (os.geteuid() == 0) + settings)
        self.held[port].close()
        broker = self._launch.spawn(self._program("mosquitto"), "-c", "broker.conf")
        eventually(lambda: "running" in broker.output)
        return broker


@pytest.fixture
def host(launch, program):
    host = Host(launch, program)
    try:
        for port, held in host.held.items():
            held.bind((host.address, port))
    except OSError:
        pytest.skip("needs MQTT's standard ports on a loopback address")
    yield host
    for held in host.held.values():
        held.close()


@pytest.mark.parametrize(("port", "tls"), [(TLS_PORT, True), (PLAIN_PORT, True), (PLAIN_PORT, False)])
async def test_tls_tries_port_8883_and_falls_back_to_1883(build, host, event, store, port, tls):
    broker = host.start_broker(port, tls=tls)
    (output,) = build(f'[[mqtt]]\naddress = "{host.address}"\n' + 'tls = true\nca_file = "ca.pem"' * tls)
    for _ in range(2):
        await output.attempt(event, store)
    eventually(lambda: broker.output.count("'ldmingest/KTLX'") == 2)
    assert broker.output.count("New client connected") == 1


@pytest.mark.parametrize(
    ("broker", "port", "settings", "cause", "cure"),
    [
        (None, "", "", ":1883: Connection refused", "start the broker"),
        (None, "", "tls = true", ":8883: Connection refused", "start the broker"),
        ({"tls": True}, "", "tls = true", "is not trusted", "ca_file"),
        ({"tls": True}, ":8883", "", "did not answer as an MQTT", "needs tls = true"),
        ({"tls": False}, ":8883", "tls = true", "broke off", "setting of tls"),
        ({"tls": False, "anonymous": False}, ":8883", "", "refused the login", "set username"),
        (None, "", 'username = "radar"\npassword_file = "none"', "password_file cannot be read", "read it"),
        (None, "", 'ca_file = "none"', "none cannot be used", "PEM"),
    ],
)
async def test_each_fault_has_its_own_cause(build, host, event, store, broker, port, settings, cause, cure):
    if broker:
        host.start_broker(TLS_PORT, **broker)
    (output,) = build(f'[[mqtt]]\naddress = "{host.address}{port}"\n{settings}')
    with pytest.raises(Failure) as raised:
        await output.attempt(event, store)
    failure = raised.value
    assert (cause in failure.cause, cure in failure.cure) == (True, True), (failure, failure.cure)
