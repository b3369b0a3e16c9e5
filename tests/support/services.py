"""Real servers on loopback for the bucket and the outputs: moto for S3 and SNS, and Mosquitto."""

import json
import os
import re
import sys
import threading

import boto3
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from .processes import ENVIRONMENT, eventually, free_port, is_listening


class Aws:
    def __init__(self, launch):
        self._launch, self._port = launch, free_port()
        self.endpoint = f"http://127.0.0.1:{self._port}"

    def start(self, **environment):
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", self._port]
        self._server = self._launch.spawn(*command, env=environment)
        eventually(lambda: is_listening(self._port), 60)
        keys = {name.lower(): ENVIRONMENT[name] for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")}
        self.s3, self.sns, self.sqs = (
            boto3.client(service, "us-east-1", endpoint_url=self.endpoint, **keys) for service in ("s3", "sns", "sqs")
        )
        return self

    def objects(self, bucket):
        listed = self.s3.list_objects_v2(Bucket=bucket).get("Contents", [])
        return {o["Key"]: self.s3.get_object(Bucket=bucket, Key=o["Key"])["Body"].read() for o in listed}

    def put_chunks(self, *items):
        for item in items:
            self.s3.put_object(Bucket="chunks", Key=chunk_key(item), Body=item.data, ACL="public-read")

    def requests(self):
        """The GET requests that the server has logged."""
        return re.findall(r"GET (\S+)", self._server.output)

    def topic(self):
        """A topic's ARN, and a function that returns all it has published so far."""
        arn = self.sns.create_topic(Name="radar")["TopicArn"]
        queue, seen = self.sqs.create_queue(QueueName="radar")["QueueUrl"], []
        self.sns.subscribe(TopicArn=arn, Protocol="sqs", Endpoint=arn.replace(":sns:", ":sqs:"))

        def published():
            answer = self.sqs.receive_message(QueueUrl=queue, MaxNumberOfMessages=10, VisibilityTimeout=600)
            seen.extend(json.loads(message["Body"]) for message in answer.get("Messages", []))
            return seen

        return arn, published


def chunk_key(item):
    _, site, stamp, volume, record, kind, *_ = item.identifier.split("/")
    return f"{site}/{volume}/{stamp[:8]}-{stamp[8:]}-{int(record):03d}-{kind}"


class Broker:
    def __init__(self, launch, mosquitto):
        self._launch, self._mosquitto = launch, mosquitto
        self.port = free_port()
        self.messages = []
        self._client = None

    def start(self, settings="allow_anonymous true", login=None):
        as_root = "user root\n" if os.geteuid() == 0 else ""
        (self._launch.folder / "broker.conf").write_text(f"{as_root}listener {self.port} 127.0.0.1\n{settings}\n")
        self._server = self._launch.spawn(self._mosquitto, "-c", "broker.conf")
        eventually(lambda: is_listening(self.port))
        self._client, subscribed = Client(CallbackAPIVersion.VERSION2), threading.Event()
        if login:
            self._client.username_pw_set(*login)
        self._client.on_message = lambda _client, _data, m: self.messages.append((m.topic, json.loads(m.payload)))
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.connect("127.0.0.1", self.port)
        self._client.subscribe("#", qos=1)
        self._client.loop_start()
        assert subscribed.wait(20)
        return self

    def stop(self):
        if self._client:
            self._client.disconnect()
            self._client.loop_stop()
            self._server.stop()
            self._client = None
