"""The HTTP proxy that the environment names, read as curl reads it."""

import os
import re
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes, urlsplit
from urllib.request import getproxies, proxy_bypass

from ..errors import Error


class BadProxy(Error):
    """The message never quotes the setting, which may hold a password."""


class Proxy(NamedTuple):
    scheme: str
    #: `user:password` as it was written, or empty.
    login: str
    #: `host` or `host:port`.
    address: str

    @property
    def url(self) -> str:
        """For an HTTP library only: it holds the password."""
        parts = (quote(unquote_to_bytes(os.fsencode(part)), safe="") for part in self.login.split(":", 1))
        return f"{self.scheme}://{':'.join(parts)}@{self.address}" if self.login else str(self)

    def __repr__(self) -> str:
        """Without the login, so it is safe to show."""
        return f"{self.scheme}://{self.address}"


def split_proxy(setting: str) -> Proxy:
    """The scheme may be left out, and the password may hold `@`, `/` or `#` as they are."""
    written = setting.strip()
    scheme = re.match(r"([A-Za-z][A-Za-z0-9]*)://", written)
    login, _, address = written[scheme.end() if scheme else 0 :].rpartition("@")
    return Proxy(scheme[1].lower() if scheme else "http", login, address.rstrip("/"))


def proxy_for(url: str) -> Proxy | None:
    """The proxy through which to reach that URL, if any. Raises BadProxy."""
    target = urlsplit(url)
    setting = getproxies().get(target.scheme)
    if not setting or proxy_bypass(target.netloc) or proxy_bypass(target.hostname or ""):
        return None
    proxy = split_proxy(setting)
    try:
        parts = urlsplit(str(proxy))
        is_usable = proxy.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_usable = False
    if not is_usable:
        raise BadProxy(
            f"{target.scheme.upper()}_PROXY is not an HTTP proxy; write it as http://user:password@host:port"
        )
    return proxy
