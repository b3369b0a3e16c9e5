from tests.support.relay import relay, relays
from tests.support.unidata import ldm, ldm_sites, port_388

__all__ = ["ldm", "ldm_sites", "port_388", "relay", "relays"]
