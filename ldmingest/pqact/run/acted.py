"""Which products a table has acted on, so that a second copy or a replay is passed over."""

import hashlib

from ...ldm.product import WIRE_TEXT, Info
from ...store.database import Database


class Acted:
    def __init__(self, database: Database, table: str, keep_seconds: float) -> None:
        self._database = database
        self._salt = table.encode()
        self._keep_seconds = keep_seconds
        self._unsaved: dict[bytes, None] = {}

    def digest(self, text: str, signature: bytes = b"") -> bytes:
        """Part of the stored format."""
        return hashlib.blake2b(self._salt + signature + text.encode(WIRE_TEXT), digest_size=16).digest()

    def of(self, info: Info) -> bytes:
        return self.digest(info.identifier, info.signature)

    def __contains__(self, digest: bytes) -> bool:
        return digest in self._unsaved or bool(self._database.read("SELECT 1 FROM acted WHERE digest = ?", (digest,)))

    def add(self, digest: bytes) -> None:
        self._unsaved[digest] = None

    def unsaved(self) -> list[bytes]:
        return list(self._unsaved)

    def save(self, digests: list[bytes], wall: float) -> None:
        """Blocks. Follow it with `saved`."""
        with self._database.write() as transaction:
            transaction.executemany(
                "INSERT OR IGNORE INTO acted (digest, at) VALUES (?, ?)", ((d, wall) for d in digests)
            )
            transaction.execute(
                "DELETE FROM acted WHERE row < (SELECT min(row) FROM acted) + ? AND at < ?",
                (2 * len(digests) + 100, wall - self._keep_seconds),
            )

    def saved(self, digests: list[bytes]) -> None:
        for digest in digests:
            del self._unsaved[digest]
