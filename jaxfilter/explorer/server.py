"""Serve the explorer's page on the loopback interface only."""

import asyncio
import socket
from collections.abc import Callable

from bokeh.application import Application
from bokeh.application.handlers.function import FunctionHandler
from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httpserver, httputil, ioloop, netutil, routing, web

from jaxfilter.errors import JaxfilterError
from jaxfilter.explorer.analysis import ExplorerAnalysis
from jaxfilter.explorer.page import Page

_ADDRESS = "127.0.0.1"


class _SameOriginMatcher(routing.Matcher):
    """Matches only requests whose Host and Origin headers name this server.

    Any site that the browser has open could otherwise reach a port on this machine.
    """

    def __init__(self, hosts: list[str]) -> None:
        self._hosts = hosts

    def match(self, request: httputil.HTTPServerRequest) -> dict | None:
        own = f"http://{request.host}"
        is_allowed = request.host in self._hosts and request.headers.get("Origin", own) == own
        return {} if is_allowed else None


def serve(prepare: Callable[[], ExplorerAnalysis], port: int, ready: Callable[[str], None]) -> None:
    """Serve the page until interrupted. Port 0 takes a free one.

    `prepare` is called once the port is bound, and `ready` with the page's URL once it is served.
    """
    try:
        sockets = netutil.bind_sockets(port, _ADDRESS)
    except OSError as error:
        raise JaxfilterError(
            f"Cannot listen on port {port}: {error.strerror}. Leave --port out, or change it."
        ) from None
    # An update is several small writes, and each would otherwise wait 40 ms for its answer.
    sockets[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    hosts = [f"{name}:{sockets[0].getsockname()[1]}" for name in (_ADDRESS, "localhost")]

    analysis = prepare()

    def visit(document: Document) -> None:
        Page(analysis, document)

    async def run() -> None:
        pages = Application(FunctionHandler(visit))
        app = BokehTornado({"/": pages}, extra_websocket_origins=hosts, use_index=False)
        refusal = web.Application([(".*", web.ErrorHandler, {"status_code": 403})])
        allowed = routing.Rule(_SameOriginMatcher(hosts), app)
        rules = [allowed, routing.Rule(routing.AnyMatches(), refusal)]
        listener = httpserver.HTTPServer(routing.RuleRouter(rules))
        listener.add_sockets(sockets)
        BaseServer(ioloop.IOLoop.current(), app, listener).start()
        ready(f"http://{hosts[0]}/")
        await asyncio.Event().wait()

    asyncio.run(run())
