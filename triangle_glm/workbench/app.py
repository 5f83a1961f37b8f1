"""The workbench's routes."""

from __future__ import annotations

import threading
from collections.abc import Callable
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from flask import Flask, Response, abort, request
from werkzeug.exceptions import HTTPException

from triangle_glm.errors import TriangleError, silenced
from triangle_glm.review.results import ReviewResult
from triangle_glm.review.syntax import ReviewError
from triangle_glm.workbench import later, views
from triangle_glm.workbench.guards import guard
from triangle_glm.workbench.session import Conflict, Session

# Stated here because Windows may have been told that a script is plain text.
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_STATIC = files(__package__) / "static"


class Routes:
    """The answers to the page's requests.

    Quick requests take turns at the session. Slow ones work on its results, which never change once
    made, and take turns among themselves, so a click does not wait for them.
    """

    def __init__(self, session: Session) -> None:
        self.session = session
        self.lock, self._slow = threading.Lock(), threading.Lock()
        self._assets = {x.name: x for x in _STATIC.iterdir() if PurePath(x.name).suffix in _TYPES}

    def index(self) -> Response:
        return Response((_STATIC / "index.html").read_bytes(), mimetype="text/html")

    def asset(self, name: str) -> Response:
        if name not in self._assets:
            abort(404)
        return Response(self._assets[name].read_bytes(), mimetype=_TYPES[PurePath(name).suffix])

    def status(self) -> dict[str, Any]:
        with self.lock:
            self.session.look_at_disk()
            return views.status(self.session)

    def page(self) -> dict[str, Any]:
        with self.lock:
            self.session.look_at_disk()
            return self._page()

    def act(self, action: str) -> tuple[dict[str, Any], int]:
        """Change the review, unless the tab that asks has not seen its latest state."""
        body, session = _body(), self.session
        actions: dict[str, Callable[[], Any]] = {
            "edit": lambda: session.edit(request.args.get("segment", ""), body.get("edit", {})),
            "undo": session.undo,
            "redo": session.redo,
            "save": session.save,
            "keep_mine": session.keep_mine,
            "take_disk": session.take_disk,
        }
        if action not in actions:
            abort(404)
        with self.lock:
            session.look_at_disk()
            if body.get("revision") != session.revision:
                return self._page() | {"stale": True}, 409
            try:
                copy = actions[action]()
            except Conflict:
                return self._page(), 409
            return self._page() | {"copy": copy and copy.name}, 200

    def slow(self, kind: str) -> dict[str, Any]:
        segment, method = (request.args.get(key, "") for key in ("segment", "method"))
        work: dict[str, Callable[[ReviewResult], dict[str, Any]]] = {
            "checks": lambda result: later.failed_checks(result, segment),
            "diagnostics": lambda result: later.diagnostics(result, segment, method),
            "distribution": lambda result: later.distribution(result, segment),
        }
        if kind not in work:
            abort(404)
        with self._slow, silenced():
            with self.lock:
                revision, result = self.session.revision, self.session.result
            return (
                work[kind](result) if request.args.get("revision") == revision else {"stale": True}
            )

    def pack(self, suffix: str) -> Response:
        with self._slow, silenced():
            content = later.pack(self.session.result, suffix, self.session.allow_data)
        download = {"Content-Disposition": "attachment"}
        return Response(content, mimetype="application/octet-stream", headers=download)

    def _page(self) -> dict[str, Any]:
        place = request.args
        with silenced():
            return views.page(
                self.session, place.get("segment"), place.get("view", ""), place.get("method")
            )


def _body() -> dict[str, Any]:
    try:
        body = request.get_json()
    except RecursionError:
        body = None
    if not (isinstance(body, dict) and isinstance(body.get("edit", {}), dict)):
        abort(400, "A request is a JSON object.")
    return body


def make_app(routes: Routes, token: str, port: int) -> Flask:
    """Return the guarded application."""
    app = Flask(__name__, static_folder=None)
    guard(app, token, port)
    app.get("/")(routes.index)
    app.get("/static/<name>")(routes.asset)
    app.get("/api/status")(routes.status)
    app.get("/api/page")(routes.page)
    app.get("/api/later/<kind>")(routes.slow)
    app.get("/api/pack/<any(xlsx, html):suffix>")(routes.pack)
    app.post("/api/<action>")(routes.act)

    @app.errorhandler(TriangleError)
    def refused(error: TriangleError) -> tuple[dict[str, str], int]:
        return {"error": error.cause if isinstance(error, ReviewError) else str(error)}, 422

    @app.errorhandler(HTTPException)
    def failed(error: HTTPException) -> tuple[dict[str, str | None], int]:
        return {"error": error.description}, error.code or 500

    return app
