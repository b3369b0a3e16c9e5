from tests.support.relay import relay, relays

__all__ = ["relay", "relays"]
