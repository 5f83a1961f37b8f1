"""The workbench's server: its routes, and the guards on who may use them.

Any program on the machine, and any page in the browser, can send a request to a loopback port. The
token keeps out the programs; the Host check keeps out a site whose name has been pointed at
127.0.0.1; the Origin check and the absence of cookies keep out the other pages.

Quick requests take turns at the session. Slow ones work on its results, which never change once made,
and take turns among themselves, so a click does not wait for them.
"""

from __future__ import annotations

import hmac
import mimetypes
import secrets
import socket
import threading
from functools import partial
from pathlib import Path
from typing import Any

from flask import Flask, Response, abort, request
from werkzeug.exceptions import HTTPException
from werkzeug.serving import WSGIRequestHandler, make_server

from triangle_glm.errors import DataError, TriangleError, silenced
from triangle_glm.workbench import views
from triangle_glm.workbench.session import NeedsConfirming, Session

HOST = "127.0.0.1"
MAX_REQUEST_BYTES = 64_000
TOKEN_HEADER = "X-Workbench-Token"

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cache-Control": "no-store",
}
# The static files that need no token. Windows may have registered a script as plain text.
_ASSET_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


def _guard(app: Flask, token: str, port: int) -> None:
    """Put every route of an app behind the checks."""
    app.config["MAX_CONTENT_LENGTH"] = MAX_REQUEST_BYTES
    # A browser leaves out the default port.
    hosts = {f"{name}:{port}".removesuffix(":80") for name in (HOST, "localhost")}

    @app.before_request
    def check() -> None:
        host = request.headers.get("Host", "").lower()
        if host not in hosts:
            abort(403, f"The workbench answers only at {HOST}:{port}.")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            abort(403, "The workbench answers only its own page.")
        if (request.content_length or 0) > MAX_REQUEST_BYTES:
            abort(413, f"A request may hold {MAX_REQUEST_BYTES:,} bytes.")
        # Scripts and styles hold nothing of the review, and a browser adds no header to them.
        if request.endpoint == "static" and request.path.endswith(tuple(_ASSET_TYPES)):
            return
        offered = request.headers.get(TOKEN_HEADER) or request.args.get("token", "")
        if not hmac.compare_digest(offered.encode(errors="replace"), token.encode()):
            abort(403, "Open the address that the command printed, with its token.")

    @app.after_request
    def restrict(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response


def make_app(session: Session, token: str, port: int) -> Flask:
    """Return the guarded application."""
    for suffix, kind in _ASSET_TYPES.items():
        mimetypes.add_type(kind, suffix)
    app, slow_lock = Flask(__name__), threading.Lock()
    _guard(app, token, port)
    app.add_url_rule("/", "index", partial(app.send_static_file, "index.html"))

    def shown() -> dict[str, Any]:
        place = request.args
        with silenced():
            return views.page(
                session, place.get("segment"), place.get("view", ""), place.get("method")
            )

    @app.get("/api/<any(status, page):kind>")
    def look(kind: str) -> dict[str, Any]:
        with session.lock:
            session.check_disk()
            return shown() if kind == "page" else session.status()

    @app.post("/api/<any(edit, undo, redo, save, keep_mine, take_disk, restore, discard):action>")
    def act(action: str) -> dict[str, Any]:
        """Change the review. Only an edit names its object, so the rest need the latest state."""
        try:
            body = request.get_json()
        except RecursionError:
            body = None
        if not isinstance(body, dict):
            abort(400, "A request is a JSON object.")
        with session.lock:
            session.check_disk()
            began = session.status()
            if action not in ("edit", "save") and any(
                body.get(key) != began[key] for key in ("revision", "offered")
            ):
                abort(409, "The review was changed on disk or in another tab. Look, and try again.")
            notice = session.edit(body) if action == "edit" else getattr(session, action)()
            return shown() | {"began": began["revision"], "notice": notice}

    @app.get(
        "/api/later/<any(overview, since, checks, diagnostics, distribution, fit, search):kind>"
    )
    def later(kind: str) -> dict[str, Any]:
        with slow_lock, silenced():
            with session.lock:
                revision, result = session.revision, session.result
            if request.args.get("revision") != revision:
                return {"stale": True}
            result = session.simulated(result) if kind == "overview" else result
            return views.slow_view(
                result, kind, request.args.get("segment", ""), request.args.get("method", "")
            )

    @app.get("/api/pack/<any(xlsx, html):suffix>")
    def pack(suffix: str) -> Response:
        with slow_lock, silenced():
            content = session.pack(page=suffix == "html")
        download = {"Content-Disposition": "attachment"}
        return Response(content, mimetype="application/octet-stream", headers=download)

    @app.errorhandler(TriangleError)
    def refused(error: TriangleError) -> tuple[dict[str, Any], int]:
        # The page shows the error at its field, so a review error's key is left out.
        cause = getattr(error, "cause", str(error))
        return {"error": cause, "confirm": isinstance(error, NeedsConfirming)}, 422

    @app.errorhandler(HTTPException)
    def failed(error: HTTPException) -> tuple[dict[str, str | None], int]:
        return {"error": error.description}, error.code or 500

    return app


class _QuietHandler(WSGIRequestHandler):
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
        The URL to open, token included.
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
            app = make_app(session, token, port)
            self._server = make_server(
                HOST, port, app, threaded=True, request_handler=_QuietHandler, fd=listener.fileno()
            )
        self._session = session
        self.address = f"http://{HOST}:{port}/?token={token}"

    def run(self) -> None:
        """Answer requests until Ctrl-C or `stop`."""
        self._server.serve_forever()

    def stop(self) -> None:
        """End a `run` in another thread."""
        self._server.shutdown()

    def close(self) -> Path | None:
        """Give up the port, and return where any unsaved changes were put."""
        self._server.server_close()
        with self._session.lock:
            return self._session.keep_unsaved()
