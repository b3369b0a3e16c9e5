"""`[[mqtt]]`: publishes each event as JSON, with QoS 1, to its site's topic."""

import json
import os
import socket
import ssl
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..config.sections import Mqtt
from ..errors import describe
from ..runtime.address import Address
from ..runtime.secrets import keep_secret
from ..runtime.threads import in_thread
from ..store.events import Event, EventFilter
from ..store.places import Store
from .base import Output, TryAgain, apart_by

if TYPE_CHECKING:
    from paho.mqtt.client import Client
    from paho.mqtt.reasoncodes import ReasonCode

PASSWORD_VARIABLE = "LDMINGEST_MQTT_PASSWORD"
_ANSWER_SECONDS = 15.0
# paho gives every refusal its MQTT 5 number.
_BAD_LOGIN = 134
_NOT_AUTHORIZED = 135


class _Unreachable(TryAgain):
    """Nothing answers at that address."""


class MqttOutput(Output):
    settings: Mqtt

    def __init__(self, settings: Mqtt) -> None:
        self._addresses = settings.addresses
        wanted = EventFilter(settings.sites, settings.lowest, settings.partial_sweeps)
        destination = apart_by((self._addresses[-1], settings.topic), wanted)
        wanted = wanted._replace(past_holes=wanted != EventFilter())
        # One at a time keeps the events in order.
        super().__init__(f"mqtt:{self._addresses[0]}", settings, destination, settings.on, 1, wanted)
        self.asks_for_sweeps = settings.asks_for_sweeps
        self.takes_newest = settings.newest
        self._client: Client | None = None

    async def deliver(self, event: Event, store: Store) -> None:
        topic = self.settings.topic.replace("{site}", event.volume.site)
        await in_thread("output", lambda: self._publish(topic, json.dumps(event.public())))

    def _publish(self, topic: str, payload: str) -> None:
        client = self._client
        self._client = None  # it is kept only if all goes well
        try:
            if not (client and client.loop(0) == 0 and client.is_connected()):
                client = self._connect_to_any()
            is_confirmed = _await(client, client.publish(topic, payload, qos=1).is_published)
        except (OSError, RuntimeError):
            is_confirmed = False
        if not is_confirmed:
            raise TryAgain(
                f"{self._addresses[0]} did not confirm the message",
                f"see the broker's log, and check that it lets this user publish to {topic} with QoS 1",
            )
        self._client = client

    def _connect_to_any(self) -> "Client":
        failures: list[TryAgain] = []
        for address in self._addresses:
            try:
                client = self._connect(address)
            except TryAgain as failure:
                failures.append(failure)
                continue
            self._addresses = sorted(self._addresses, key=lambda other: other != address)
            return client
        raise next((failure for failure in failures if not isinstance(failure, _Unreachable)), failures[0])

    def _connect(self, address: Address) -> "Client":
        client = self._make_client()
        answers: list[ReasonCode] = []
        client.on_connect = lambda _client, _data, _flags, reason, _properties: answers.append(reason)
        try:
            client.connect(*address, keepalive=600)
            _await(client, lambda: bool(answers))
        except OSError as error:
            raise _explain(address, error) from None
        if not answers:
            other_tls = "wants a client certificate" if self.settings.uses_tls else "needs tls = true"
            raise TryAgain(
                f"{address} took the connection, but did not answer as an MQTT 3.1.1 broker does",
                f"check the port, and whether the broker {other_tls}",
            )
        if answers[0].value in (_BAD_LOGIN, _NOT_AUTHORIZED):
            cure = "check username and password" if self.settings.username else "set username and password_file"
            raise TryAgain(f"{address} refused the login", cure)
        if answers[0].is_failure:
            raise TryAgain(f"{address} refused the connection: {answers[0]}", "see the broker's log")
        return client

    def _make_client(self) -> "Client":
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        settings = self.settings
        client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        if settings.uses_tls:
            try:
                client.tls_set(str(settings.ca_file) if settings.ca_file else None)
            except OSError as error:
                cause = f"ca_file {settings.ca_file} cannot be used: {describe(error)}"
                raise TryAgain(cause, "name a readable file with the CA's certificate in PEM form") from None
        if settings.username:
            client.username_pw_set(settings.username, self._password())
        return client

    def _password(self) -> str | None:
        file = self.settings.password_file
        try:
            password = file.read_bytes().decode(errors="replace").rstrip("\r\n") if file else ""
        except OSError as error:
            raise TryAgain(
                f"password_file cannot be read: {describe(error)}", "let the daemon's user read it"
            ) from None
        keep_secret(password)
        return password or os.environ.get(PASSWORD_VARIABLE)


def _explain(address: Address, error: OSError) -> TryAgain:
    if isinstance(error, ssl.SSLCertVerificationError):
        return TryAgain(
            f"the certificate of {address} is not trusted: {error.verify_message}",
            "name its CA in ca_file, and write the host name that the certificate has in address",
        )
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return TryAgain(
            f"{address} broke off the connection: {getattr(error, 'reason', None) or describe(error)}",
            "check that the port and the setting of tls go together, and see the broker's log",
        )
    if isinstance(error, socket.gaierror):
        return _Unreachable(f"{address.host} cannot be looked up: {describe(error)}", "check address, and DNS")
    return _Unreachable(f"{address}: {describe(error)}", "start the broker, or check address and any firewall")


def _await(client: "Client", is_done: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + _ANSWER_SECONDS
    while not is_done() and time.monotonic() < deadline and client.loop(0.5) == 0:
        pass
    return is_done()
