"""Decides where a product goes: to assembly, to the queue, to both or to neither."""

from collections.abc import Callable

from xxhash import xxh3_64_intdigest, xxh3_128_digest

from ..config.settings import Config
from ..ldm.feedtypes import NEXRAD2
from ..ldm.product import LARGEST_PRODUCT, Info, Product
from ..level2.keys import EXTRA_KINDS, Key

_KEY_PREFIX = "L2-BZIP"


class Screening:
    def __init__(self, config: Config) -> None:
        self._sites = frozenset(config.sites)
        self._limits = config.limits
        self._assembling = config.assembly.enabled
        self._is_left_to_pqact = config.is_left_to_pqact
        self._drop_extras = config.output.extras == "drop"
        self.relays = config.server is not None and config.server.feeds_downstreams
        #: Whether a product is of use in the queue even if no pqact entry matches it.
        self.keeps_all = config.server is not None or config.queue.always

    def is_other_site(self, key: Key | None) -> bool:
        return bool(key and self._sites and key.volume.site not in self._sites)

    def is_for_queue(self, key: Key | None) -> bool:
        """`sites` says what we keep, and does not narrow what downstreams get."""
        return self.relays or not self.is_other_site(key)

    def size_limit(self, key: Key | None, queue_size: int) -> int:
        limits = self._limits
        if key or not queue_size:
            return limits.largest_record
        return min(limits.max_product_size or max(limits.largest_record, queue_size), LARGEST_PRODUCT)

    def size_cure(self, key: Key | None) -> str:
        if key or self._limits.max_product_size:
            return "raise max_product_size under [limits]"
        return "raise max_size under [queue]; no product may have over 2 GiB"

    def filter_reason(self, info: Info, key: Key | None, is_filed: Callable[[Info], bool]) -> str | None:
        """Why a product is not meant for assembly."""
        if not self._assembling:
            return "assembly_off"
        if key is None:
            if not info.feedtype & NEXRAD2:
                return "other_feed"
            # Sites carry whole files of other radars on this feed. A broken key is a fault whoever else takes it.
            is_meant = not info.identifier.startswith(_KEY_PREFIX) and (self.relays or is_filed(info))
            return "not_a_record" if is_meant else None
        if self.is_other_site(key):
            return "site"
        if self._is_left_to_pqact(key.volume):
            return "assembly_off"
        return "extras" if self._drop_extras and key.kind in EXTRA_KINDS else None


def dedup_key_of(product: Product, key: Key | None) -> bytes:
    """What the queue tells a record's copies by; other products have none. Part of the stored format.

    A record goes by its place and its bytes. The bucket's copy has neither LDM's signature nor its spelling of the
    key, and a good copy must still get in after a bad one.
    """
    if key is None:
        return b""
    site, stamp, number, testbed = key.volume
    place = f"{site}/{stamp}/{number}/{testbed}/{key.number}/{key.kind}"
    return xxh3_128_digest(product.data, xxh3_64_intdigest(place.encode()))
