"""The page's own files, and the headers that keep a browser from loading any others."""

from importlib.resources import files

from aiohttp import web

SAFETY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}
_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class Assets:
    """Read once, so that an upgrade on disk does not give an old daemon a new page."""

    def __init__(self) -> None:
        self._bodies = {
            file.name: file.read_bytes()
            for file in (files(__package__) / "static").iterdir()
            if file.name.rpartition(".")[2] in _CONTENT_TYPES
        }

    async def serve(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._bodies:
            raise web.HTTPNotFound
        content_type = _CONTENT_TYPES[name.rpartition(".")[2]]
        headers = {"Cache-Control": "no-cache"}
        return web.Response(body=self._bodies[name], content_type=content_type, charset="utf-8", headers=headers)
