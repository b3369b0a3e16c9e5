"""Real servers on loopback for the bucket and the outputs: moto for S3 and SNS, and Mosquitto."""

import json
import os
import re
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote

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


class Gateway:
    """An HTTP server that notes each request and gives whatever answer it is told to, or raw bytes."""

    PUBLISHED = b"<PublishResponse><PublishResult><MessageId>1</MessageId></PublishResult></PublishResponse>"

    def __init__(self):
        self.requests = []
        self.answer = None
        gateway = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def respond(self):
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                gateway.requests.append(self)
                answer = gateway.answer or (200, gateway.PUBLISHED if self.command == "POST" else b"")
                if isinstance(answer, tuple):
                    answer = b"HTTP/1.1 %d Told\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s" % (
                        answer[0],
                        len(answer[1]),
                        answer[1],
                    )
                self.wfile.write(answer)
                self.close_connection = True

            do_PUT = do_POST = do_CONNECT = respond

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.endpoint = f"http://{self.address}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def uploads(self):
        return {unquote(request.path): request.body for request in self.requests if request.command == "PUT"}

    def messages(self):
        posted = [parse_qs(request.body.decode()) for request in self.requests if request.command == "POST"]
        return [json.loads(form["Message"][0]) for form in posted]

    def close(self):
        self._server.shutdown()
        self._server.server_close()
