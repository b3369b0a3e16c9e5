"""`[[mqtt]]`: publishes each event as JSON, with QoS 1, to its site's topic."""

import json
import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..config.sections.outputs import Mqtt
from ..errors import describe
from ..store.events import Event
from ..store.places import Store
from .base import Output, TryAgain

if TYPE_CHECKING:
    from paho.mqtt.client import Client

PASSWORD_VARIABLE = "LDMINGEST_MQTT_PASSWORD"
_ANSWER_SECONDS = 15.0


class MqttOutput(Output):
    def __init__(self, settings: Mqtt) -> None:
        # One at a time keeps the events in order.
        super().__init__(f"mqtt:{settings.address}", (settings.address, settings.topic), settings.on, 1)
        self._settings = settings
        self._client: Client | None = None

    async def deliver(self, event: Event, store: Store) -> None:
        topic = self._settings.topic.replace("{site}", event.volume.site)
        await self.in_thread(lambda: self._publish(topic, json.dumps(event.public())))

    def _publish(self, topic: str, payload: str) -> None:
        try:
            if not (self._client and self._client.loop(0) == 0 and self._client.is_connected()):
                self._client = self._connect()
            message = self._client.publish(topic, payload, qos=1)
            _await(self._client, message.is_published, "the broker did not confirm the message")
        except (OSError, RuntimeError, ValueError) as error:
            self._client = None
            raise TryAgain(f"{self._settings.address}: {describe(error)}") from None

    def _connect(self) -> "Client":
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        settings = self._settings
        client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        if settings.tls or settings.ca_file:
            client.tls_set(str(settings.ca_file) if settings.ca_file else None)
        if settings.username:
            file = settings.password_file
            password = file.read_bytes().decode(errors="replace").rstrip("\r\n") if file else None
            client.username_pw_set(settings.username, password or os.environ.get(PASSWORD_VARIABLE))
        client.connect(*settings.address, keepalive=600)
        _await(client, client.is_connected, "the broker refused the connection; check username and password")
        return client


def _await(client: "Client", done: Callable[[], bool], otherwise: str) -> None:
    deadline = time.monotonic() + _ANSWER_SECONDS
    while not done():
        if client.loop(0.5) != 0 or time.monotonic() > deadline:
            raise ConnectionError(otherwise)
