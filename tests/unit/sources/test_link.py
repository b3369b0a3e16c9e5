import asyncio
import socket
from unittest.mock import Mock

import pytest

from ldmingest.ldm.downstream import Push
from ldmingest.runtime.gate import Gate
from ldmingest.sources.ldm.link import Link
from tests.support.radar import Item
from tests.support.upstream import hereis, marked


@pytest.mark.parametrize("cuts", [(2,), (4, 100), (5000, -1), (262_216, 262_218, -70_000)])
async def test_a_product_that_comes_in_pieces_holds_up_neither_itself_nor_a_small_one(cuts):
    loop = asyncio.get_running_loop()
    taken = asyncio.Queue()
    session = Push((), Mock(take=lambda product: taken.put_nowait(bytes(product.data))), max_product=1 << 20)
    session._start_receiving()
    link = Link(session, Gate(), 3600)
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.create_connection(listener.getsockname()) as peer:
        peer.setblocking(False)
        await loop.connect_accepted_socket(lambda: link, listener.accept()[0])
        for data, places in ((b"L" * 400_000, cuts), (b"s", ())):
            call = marked(hereis(Item("name", data)))
            for start, end in zip((0, *places), (*places, None), strict=True):
                await loop.sock_sendall(peer, call[start:end])
                await asyncio.sleep(0.02)
            assert await asyncio.wait_for(taken.get(), 30) == data
        link.close()
