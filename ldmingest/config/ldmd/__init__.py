"""Takes an LDM site's `ldmd.conf` and `registry.xml` over into our settings."""

from .translation import translate

__all__ = ["translate"]
