"""Who may talk to the workbench, and what a browser may do with its answers.

Any program on the machine, and any page in the browser, can send a request to a loopback port. The
token keeps out the programs; the Host check keeps out a site whose name has been pointed at
127.0.0.1; the Origin check and the absence of cookies keep out the other pages.
"""

from __future__ import annotations

import hmac

from flask import Flask, Response, abort, request

HOST = "127.0.0.1"
MAX_REQUEST_BYTES = 64_000
TOKEN_HEADER = "X-Workbench-Token"

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def guard(app: Flask, token: str, port: int) -> None:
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
        if request.endpoint == "asset":
            return
        offered = request.headers.get(TOKEN_HEADER) or request.args.get("token", "")
        if not hmac.compare_digest(offered.encode(errors="replace"), token.encode()):
            abort(403, "Open the address that the command printed, with its token.")

    @app.after_request
    def restrict(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response
