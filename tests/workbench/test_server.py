import http.client
import json
import queue
import signal
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest

import triangle_glm as tg
from triangle_glm.cli import main

pytest.importorskip("flask", reason="the workbench extra is not installed")

from triangle_glm.workbench.app import MAX_REQUEST_BYTES, TOKEN_HEADER, Server, make_app

HOME = "http://127.0.0.1:8123"
TAIL = {"op": "choose_tail", "segment": "motor", "method": "cl", "text": "1.05"}


@pytest.fixture
def ask(session):
    """Send a request through a test client, which opens no socket."""
    client = make_app(session, "secret", 8123).test_client()

    def ask(url, headers=None, **body):
        headers = {TOKEN_HEADER: "secret"} | (headers or {})
        return client.open(url, HOME, method="POST" if body else "GET", headers=headers, **body)

    return ask


def fetch(address, url, body=None):
    """Send a request to a server that the test has started."""
    parts = urlsplit(address)
    assert parts.hostname == "127.0.0.1"
    connection = http.client.HTTPConnection(parts.netloc, timeout=30)
    headers = {"Content-Type": "application/json"}
    url = url.format(token=parts.query)
    connection.request("POST" if body else "GET", url, body and json.dumps(body), headers)
    response = connection.getresponse()
    answer = response.status, response.read()
    connection.close()
    return answer


@pytest.mark.parametrize(
    "headers",
    [
        {TOKEN_HEADER: ""},
        {TOKEN_HEADER: "secreté"},
        {"Host": "example.invalid:8123"},
        {"Host": "127.0.0.1:8124"},
        {"Origin": "http://example.invalid"},
        {"Origin": "http://127.0.0.1:8124"},
        {"Origin": "null"},
    ],
    ids=str,
)
def test_a_stranger_can_neither_read_nor_change_anything(ask, session, headers):
    pages = ("/", "/static/index.html")
    for url in (*pages, "/api/page", "/api/status", "/api/later/checks", "/api/pack/html"):
        assert ask(url, headers).status_code == 403
    body = TAIL | {"revision": session.revision}
    assert ask("/api/edit", headers, json=body).status_code == 403
    assert not session.unsaved


def test_the_page_may_load_only_its_own_files(ask):
    policy = ask("/", {"Origin": HOME}).headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy
    assert ask("/static/main.js").mimetype == "text/javascript"
    for url in (
        "/static/../app.py",
        "/static/..%2fapp.py",
        "/api/pack",
        "/q4.toml",
        "/api/pack/toml",
    ):
        assert ask(url).status_code == 404


@pytest.mark.parametrize(
    ("data", "status"),
    [("x" * (MAX_REQUEST_BYTES + 1), 413), ("[" * 50_000, 400), ("[]", 400), ('{"op": 1}', 422)],
    ids=["large", "deep", "list", "number"],
)
def test_a_malformed_request_is_refused(ask, data, status):
    assert ask("/api/edit", data=data, content_type="application/json").status_code == status


def test_a_tab_that_is_behind_is_told_so_and_overwrites_nothing(ask, session):
    old = session.revision
    assert ask("/api/edit", json=TAIL | {"revision": old}).status_code == 200
    late = ask("/api/edit", json=TAIL | {"revision": old} | {"text": "1.2"})
    assert (late.status_code, late.json["confirm"]) == (422, True)
    assert "tail = 1.05" in session.result.text
    assert ask(f"/api/later/distribution?segment=motor&revision={old}").json == {"stale": True}


def test_the_diagnostics_are_the_methods_own(ask, session, motor):
    shown = ask(f"/api/later/diagnostics?segment=motor&method=cl&revision={session.revision}").json
    fit = tg.Mack(motor).fit()
    assert [row[-1] for row in shown["checks"]["rows"]] == fit.checks()["verdict"].tolist()
    assert len(shown["residuals"][0]["points"]) == fit.residuals().count().sum()


@pytest.mark.parametrize(("suffix", "start"), [("xlsx", b"PK"), ("html", b"<!")])
def test_a_pack_is_downloaded_and_leaves_no_file(ask, path, suffix, start):
    assert ask(f"/api/pack/{suffix}").data.startswith(start)
    assert sorted(x.name for x in path.parent.iterdir()) == ["motor.csv", "q4.toml"]


def test_the_server_is_on_loopback_and_needs_its_token(server, session):
    assert fetch(server.address, "/?{token}")[0] == 200
    assert fetch(server.address, "/")[0] == 403
    with pytest.raises(tg.DataError, match="cannot be used"):
        Server(session, urlsplit(server.address).port)


@pytest.mark.skipif(sys.platform == "win32", reason="a test cannot press Ctrl-C on Windows")
def test_the_command_prints_its_address_and_ctrl_c_keeps_unsaved_changes(path):
    command = [sys.executable, "-m", "triangle_glm", "review", "open", path, "--no-browser"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            address = run.stdout.readline().strip()
            revision = json.loads(fetch(address, "/api/status?{token}")[1])["revision"]
            fetch(address, "/api/edit?{token}", TAIL | {"revision": revision})
        finally:
            run.send_signal(signal.SIGINT)
        said, errors = run.communicate(timeout=30)
    assert run.returncode == 0
    assert "Traceback" not in errors
    assert "q4.unsaved-1.toml" in said
    assert "tail = 1.05" in path.with_name("q4.unsaved-1.toml").read_text()
    assert "tail" not in path.read_text()


def test_the_browser_is_given_a_private_file_and_not_the_token(path, monkeypatch, capsys):
    opened, seen = queue.Queue(), {}

    def look(server):
        page = Path(url2pathname(urlsplit(address := opened.get(timeout=30)).path))
        seen.update(address=address, page=page, text=page.read_text(), mode=page.stat().st_mode)

    monkeypatch.setattr("webbrowser.open", opened.put)
    monkeypatch.setattr("signal.signal", lambda *args: None)
    monkeypatch.setattr(Server, "run", look)
    assert main(["review", "open", str(path)]) == 0
    printed = capsys.readouterr().out.splitlines()[0]
    assert printed.partition("token=")[2] not in seen["address"]
    assert printed in seen["text"]
    assert sys.platform == "win32" or not seen["mode"] & 0o077
    assert not seen["page"].exists()


def test_without_flask_the_command_says_what_to_install(path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "flask", None)
    assert main(["review", "open", str(path)]) == 2
    assert "pip install flask" in capsys.readouterr().err
