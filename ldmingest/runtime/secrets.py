"""Keeps passwords and keys out of everything that we show: the log, problems, status and error messages."""

import base64
import functools
import os
import re
from urllib.parse import quote, unquote

from .proxy import split_proxy

HIDDEN = "***"
_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "LDMINGEST_MQTT_PASSWORD")
_PROXY_VARIABLES = ("https_proxy", "HTTPS_PROXY", "http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY")
_LOGIN_IN_URL = re.compile(r"(?<=://)[^\s/]*@")
# A shorter one may be an ordinary word, and hiding it in every path would both garble the text and give it away.
_SHORTEST_BARE_SECRET = 8

_from_files: set[str] = set()


def keep_secret(secret: str) -> None:
    """Hide this too from now on. It is for secrets that are read from files; those in the environment are known."""
    _from_files.add(secret)
    _known.cache_clear()


def redact(text: str) -> str:
    """The text without any secret that we know of, and without the user and password of any URL."""
    for secret in _known(tuple(map(os.environ.get, _VARIABLES)), tuple(map(os.environ.get, _PROXY_VARIABLES))):
        text = text.replace(secret, HIDDEN)
    return _LOGIN_IN_URL.sub(f"{HIDDEN}@", text) if "@" in text else text


@functools.lru_cache(maxsize=1)
def _known(values: tuple[str | None, ...], proxies: tuple[str | None, ...]) -> list[str]:
    """Each secret in each form that a library or a server may quote it in, the longest first."""
    bare = {*filter(None, values), *_from_files}
    logins = set()
    for proxy in filter(None, proxies):
        login = split_proxy(proxy).login
        if password := login.partition(":")[2]:
            bare |= {password, unquote(password), quote(unquote(password), safe="", errors="replace")}
            logins |= {login, base64.b64encode(os.fsencode(unquote(login))).decode()}
    return sorted(logins | {secret for secret in bare if len(secret) >= _SHORTEST_BARE_SECRET}, key=len, reverse=True)
