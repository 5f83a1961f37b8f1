"""Serving the workbench on a loopback port."""

from __future__ import annotations

import secrets
import socket
import sys
from pathlib import Path
from typing import Any

from werkzeug.serving import WSGIRequestHandler, make_server

from triangle_glm.errors import DataError
from triangle_glm.workbench.app import Routes, make_app
from triangle_glm.workbench.guards import HOST
from triangle_glm.workbench.session import Session

_SWITCH_SECONDS = 0.0005


class _Handler(WSGIRequestHandler):
    # Seconds after which a silent connection gives up its thread.
    timeout = 30
    disable_nagle_algorithm = True

    def log(self, type: str, message: str, *args: Any) -> None:
        """Keep requests out of the terminal: they are many, and the first holds the token."""


class Server:
    """A listening workbench. Port 0 is any that is free.

    Attributes
    ----------
    address : str
        What to open, token included.
    """

    def __init__(self, session: Session, port: int = 0) -> None:
        if not 0 <= port <= 65_535:
            raise DataError(f"There is no port {port}. Choose one from 1,024 to 65,535.")
        try:
            # Werkzeug would end the program if it could not bind the port itself.
            listener = socket.create_server((HOST, port))
        except OSError as error:
            raise DataError(
                f"Port {port} cannot be used: {error.strerror}. Choose another, or leave it out."
            ) from None
        with listener:
            port, token = listener.getsockname()[1], secrets.token_urlsafe(32)
            self._routes = Routes(session)
            app = make_app(self._routes, token, port)
            self._server = make_server(
                HOST, port, app, threaded=True, request_handler=_Handler, fd=listener.fileno()
            )
        self.address = f"http://{HOST}:{port}/?token={token}"

    def run(self) -> None:
        """Answer requests until Ctrl-C or `stop`."""
        # A click gives up the interpreter at many numpy calls, and at each would wait the usual
        # 5 ms for a simulation to hand it back.
        usual = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        try:
            self._server.serve_forever()
        finally:
            sys.setswitchinterval(usual)

    def stop(self) -> None:
        """End a `run` in another thread."""
        self._server.shutdown()

    def close(self) -> Path | None:
        """Give up the port, and return where any unsaved changes were put."""
        self._server.server_close()
        with self._routes.lock:
            return self._routes.session.keep_unsaved()
