"""S3 and SNS through the real boto3, against a server that answers as it is told."""

import base64
import hashlib
from dataclasses import replace

import pytest

from ldmingest.outputs.base import Failure
from ldmingest.outputs.build import doubts_about
from ldmingest.outputs.rerun import deliver_again
from tests.support.radar import Scan
from tests.support.services import Gateway

TOPIC = "arn:aws:sns:eu-west-1:123456789012:radar"
KEY = "2026/01/01/KTLX/KTLX20260101_154351_V06"


@pytest.fixture
def gateway():
    server = Gateway()
    yield server
    server.close()


def tables(endpoint, s3="", sns=""):
    where = f'endpoint = "{endpoint}"\n'
    return f'[[s3]]\nbucket = "radar"\n{where}{s3}\n[[sns]]\ntopic = "{TOPIC}"\n{where}{sns}\n'


async def test_any_answer_at_all_is_a_failure_with_a_cause_and_a_cure(build, gateway, event, store):
    denied = b"<ErrorResponse><Error><Code>AuthorizationError</Code></Error></ErrorResponse>"
    _, sns = build(tables(gateway.endpoint))
    for gateway.answer, cause, cure in [
        ((503, b"upstream connect error"), "HTTP 503", "gateway"),
        ((502, b"<html><body>Bad gateway</body></html>"), "HTTP 502", "gateway"),
        ((200, b"<html>Please log in</html>"), "HTTP 200", "gateway"),
        ((400, b"\xff\xfe\0"), "HTTP 400", "gateway"),
        ((500, b"<Error><Code>a\nlong text</Code></Error>"), "HTTP 500", "gateway"),
        (b"SSH-2.0-OpenSSH\r\n", "cannot be reached", "endpoint"),
        ((403, denied), "AuthorizationError", "sns:Publish"),
    ]:
        with pytest.raises(Failure) as raised:
            await sns.attempt(event, store)
        failure = raised.value
        assert (cause in failure.cause, cure in failure.cure, failure.retries) == (True, True, None), failure
    gateway.answer = None
    await sns.attempt(event, store)


@pytest.mark.parametrize(("scheme", "status"), [("https", 403), ("https", 407), ("http", 407)])
async def test_a_proxy_needs_no_scheme_and_its_refusal_shows_no_password(
    build, gateway, event, store, monkeypatch, scheme, status
):
    monkeypatch.setenv(f"{scheme.upper()}_PROXY", f"ann:s3/cr#t@{gateway.address}")
    gateway.answer = (status, b"ann:s3/cr#t is not welcome")
    s3, _ = build(tables(f"{scheme}://{gateway.address}"))
    with pytest.raises(Failure) as raised:
        await s3.attempt(event, store)
    failure = raised.value
    assert gateway.requests[0].headers["Proxy-Authorization"] == f"Basic {base64.b64encode(b'ann:s3/cr#t').decode()}"
    assert failure.cause == f"the proxy {gateway.endpoint} cannot be reached, or refused the request"


async def test_an_upload_carries_only_the_checksum_that_every_store_knows(build, gateway, event, store):
    s3, _ = build(tables(gateway.endpoint))
    await s3.attempt(event, store)
    (request,) = gateway.requests
    assert gateway.uploads() == {f"/radar/{KEY}": Scan().whole}
    assert base64.b64decode(request.headers["Content-MD5"]) == hashlib.md5(Scan().whole).digest()
    assert not [name for name in request.headers if "checksum" in name.lower() or "trailer" in name.lower()]


async def test_a_volume_is_announced_as_s3_itself_would(build, gateway, event, store, tmp_path):
    s3, sns = build(tables(gateway.endpoint, s3='prefix = "level 2+é"'))
    await s3.attempt(event, store)
    (tmp_path / "data" / event.path).unlink()
    await sns.attempt(event, store)
    ((record,),) = (message["Records"] for message in gateway.messages())
    assert (record["eventVersion"], record["awsRegion"]) == ("2.1", "eu-west-1")
    assert all([record["userIdentity"]["principalId"], record["requestParameters"]["sourceIPAddress"]])
    assert set(record["responseElements"]) == {"x-amz-request-id", "x-amz-id-2"}
    assert set(record["s3"]) == {"s3SchemaVersion", "configurationId", "bucket", "object"}
    owner = {"principalId": "123456789012"}
    assert record["s3"]["bucket"] == {"name": "radar", "ownerIdentity": owner, "arn": "arn:aws:s3:::radar"}
    assert int(record["s3"]["object"].pop("sequencer"), 16)
    tag = hashlib.md5(Scan().whole).hexdigest()
    assert record["s3"]["object"] == {"key": f"level+2%2B%C3%A9/{KEY}", "size": event.size, "eTag": tag}


@pytest.mark.parametrize(
    ("s3", "sns", "kinds", "doubts"),
    [
        ("", "", {"complete", "repaired"}, 0),
        ("records = true", "", {"record"}, 0),
        ("", 'bucket = "theirs"', {"record"}, 0),
        ("", 'on = ["record"]', {"record"}, 1),
    ],
)
def test_sns_by_default_announces_only_what_is_uploaded(build, s3, sns, kinds, doubts):
    outputs = build(tables("http://127.0.0.1", s3, sns))
    assert (outputs[1].kinds, len(list(doubts_about(outputs)))) == (kinds, doubts)


async def test_an_upload_waits_for_a_data_directory_that_is_gone(build, gateway, event, store, tmp_path):
    s3, _ = build(tables(gateway.endpoint))
    (tmp_path / "data").rename(tmp_path / "away")
    with pytest.raises(Failure) as raised:
        await s3.attempt(event, store)
    failure = raised.value
    assert ("not mounted" in failure.cause, failure.retries) == (True, None)


async def test_a_rerun_announces_only_what_it_has_uploaded(build, gateway, event, store):
    gone = replace(event, path="KTLX/moved.raw")
    results = await deliver_again(build(tables(gateway.endpoint)), [event, gone], store, {})
    assert [request.command for request in gateway.requests] == ["PUT", "POST"]
    assert [result.outcome for result in results] == ["delivered", "failed", "delivered", "failed"]
