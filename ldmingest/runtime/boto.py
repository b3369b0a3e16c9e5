"""A boto3 client whose every failure is a cause and a cure that are safe to show."""

import logging
import re
import threading
from typing import Any

from ..errors import Error
from .proxy import BadProxy, Proxy, proxy_for

_CHECK_KEYS = "check the AWS credentials in the daemon's environment, ~/.aws or role"
_CHECK_PATH = "check endpoint, and any gateway or proxy on the way"
_CURES = {
    "InvalidAccessKeyId SignatureDoesNotMatch InvalidClientTokenId ExpiredToken InvalidToken": _CHECK_KEYS,
    "NoSuchBucket": "create the bucket, or correct bucket",
    "NotFound": "create the topic, or correct topic",
    "PermanentRedirect AuthorizationHeaderMalformed": "set region to that of the bucket",
    "RequestTimeTooSkewed RequestExpired": "set this machine's clock",
    "SlowDown Throttling Throttled": "nothing, if it passes: the service asks for fewer requests",
}
_DENIALS = ("AccessDenied", "AccessDeniedException", "AuthorizationError")
_CURE_BY_CODE = {code: cure for codes, cure in _CURES.items() for code in codes.split()}


class ServiceError(Error):
    cure: str

    def __init__(self, cause: str, cure: str, code: str | None = None) -> None:
        super().__init__(cause, cure)
        #: The service's own name for the error, if it answered with one.
        self.code = code


class BotoClient:
    """Use it from worker threads. It is made at the first call: importing boto3 and finding credentials are slow."""

    def __init__(self, service: str, endpoint: str | None, region: str | None) -> None:
        self._arguments = {"service_name": service, "endpoint_url": endpoint, "region_name": region}
        self._lock = threading.Lock()
        self._client: Any = None
        self._address = endpoint or "the service"
        self._proxy: Proxy | None = None
        self._status_by_thread: dict[int, int] = {}

    def call(self, operation: str, **arguments: object) -> dict[str, Any]:
        """Raises ServiceError."""
        self._status_by_thread.pop(threading.get_ident(), None)
        try:
            with self._lock:
                client = self._client = self._client or self._make_client()
            answer: dict[str, Any] = getattr(client, operation)(**arguments)
        except Exception as error:
            raise self._explain(error, operation) from None
        return answer

    def _make_client(self) -> Any:
        import boto3
        from botocore.config import Config

        # Its messages may quote a credential or a credential helper's output.
        logging.getLogger("botocore").setLevel(logging.CRITICAL)
        options = {"connect_timeout": 10, "read_timeout": 60, "retries": {"total_max_attempts": 1}}
        if "request_checksum_calculation" in Config.OPTION_DEFAULTS:
            # Several S3-compatible stores refuse the checksum headers that it sends by default.
            options["request_checksum_calculation"] = "when_required"
        session = boto3.Session()
        client = session.client(**self._arguments, config=Config(**options, proxies={}))
        self._address = client.meta.endpoint_url
        self._proxy = proxy_for(client.meta.endpoint_url)
        if self._proxy:
            proxies = dict.fromkeys(("http", "https"), self._proxy.url)
            client = session.client(**self._arguments, config=Config(**options, proxies=proxies))
        client.meta.events.register("before-parse.*.*", self._note_status)
        return client

    def _note_status(self, response_dict: dict[str, Any], **_: object) -> None:
        """An answer that boto3 cannot parse raises an error that does not tell its status."""
        self._status_by_thread[threading.get_ident()] = response_dict["status_code"]

    def _explain(self, error: Exception, operation: str) -> ServiceError:
        """It never quotes the error's message, which may hold a credential."""
        from botocore import exceptions

        status = self._status_by_thread.get(threading.get_ident())
        code = str(error.response.get("Error", {}).get("Code")) if isinstance(error, exceptions.ClientError) else ""
        if re.fullmatch("[A-Za-z][A-Za-z0-9.]{1,80}", code) and code != "None":
            action = f"{self._arguments['service_name']}:{operation.title().replace('_', '')}"
            cure = f"allow {action} for these credentials" if code in _DENIALS else _CURE_BY_CODE.get(code, _CHECK_PATH)
            return ServiceError(f"the service answered {code}", cure, code)
        if isinstance(error, exceptions.ProxyConnectionError) or (self._proxy and status == 407):
            return ServiceError(
                f"the proxy {self._proxy} cannot be reached, or refused the request",
                "check the address, user and password in HTTPS_PROXY or HTTP_PROXY, or list the host in NO_PROXY",
            )
        if status:
            return ServiceError(f"{self._address} answered HTTP {status}, and not in the service's format", _CHECK_PATH)
        if isinstance(error, BadProxy):
            return ServiceError(str(error), "correct the variable and restart")
        if isinstance(error, exceptions.NoCredentialsError):
            self._client = None
            return ServiceError("no AWS credentials were found in the environment, ~/.aws or a role", _CHECK_KEYS)
        if isinstance(error, exceptions.SSLError):
            return ServiceError(f"TLS with {self._address} failed", "check endpoint, or name its CA in AWS_CA_BUNDLE")
        if isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError):
            return ServiceError(f"{self._address} cannot be reached ({type(error).__name__})", _CHECK_PATH)
        return ServiceError(f"the request failed with {type(error).__name__}", f"{_CHECK_KEYS}, and endpoint")
