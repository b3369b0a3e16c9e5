"""Picks the products that one downstream has asked for and may have."""

from collections.abc import Sequence

from ..ldm.upstream import Request
from .access import Rights
from .supply import S


class Wanted:
    def __init__(self, request: Request, rights: Rights) -> None:
        self._request, self._rights = request, rights
        self._other_feeds = ~(request.selector.whole_feeds & rights.whole_feeds)
        self._start, self._end = request.wanted.start[0], request.wanted.end[0]

    def among(self, products: Sequence[S]) -> list[S]:
        other_feeds, start, end = self._other_feeds, self._start, self._end
        wanted = []
        for product in products:
            info = product.info
            needs_no_pattern = info.feedtype and not info.feedtype & other_feeds and start < info.seconds < end
            if needs_no_pattern or (self._request.covers(info) and self._rights.may_have(info)):
                wanted.append(product)
        return wanted
