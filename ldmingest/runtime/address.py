"""Network addresses as users write them: `host`, `host:port` or `[v6]:port`."""

import ipaddress
import re
from typing import NamedTuple

LDM_PORT = 388
_HOST_NAME = re.compile(r"([A-Za-z0-9_-]{1,63}\.)*[A-Za-z0-9_-]{1,63}\.?")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, default_port: int = LDM_PORT, *, listening: bool = False) -> Address:
    """Raise ValueError for anything else. A listener may ask for port 0, any free one."""
    written = text.strip()
    if re.fullmatch(":?[0-9]+", written):
        raise ValueError(f"{text!r} is only a port; give the host too, as in 127.0.0.1:{written.lstrip(':')}")
    if bracketed := re.fullmatch(r"\[([^\]]*)\](?::(.*))?", written):
        host, port = bracketed.groups()
    elif written.count(":") == 1:
        host, port = written.split(":")
    else:
        host = written
        port = None
    if not (_HOST_NAME.fullmatch(host) or _is_ip(host)) or (port or "").startswith("/"):
        raise ValueError(f"{text!r} is not an address; write host, host:port or [v6]:port")
    if port is None:
        return Address(host, default_port)
    if not re.fullmatch(r"[0-9]{1,5}", port) or not (0 if listening else 1) <= int(port) <= 65535:
        raise ValueError(f"the port in {text!r} must be a number from 1 to 65535")
    return Address(host, int(port))


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
