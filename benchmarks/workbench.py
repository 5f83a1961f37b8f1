"""What a user waits for in the workbench: opening, a click, the overview after it, and saving.

python benchmarks/workbench.py              3 segments of 10, 40 and 120 quarters, and 30 of 40
python benchmarks/workbench.py 300x10       or any other segments x quarters

The review is the untouched draft of the book in ``review.py``, with 1,000 draws. The server is timed
through its HTTP API, in CPU time without the imports. Then a click on one 40x40 segment is timed on
the wall clock inside Chromium, until the frame with the new figures is drawn.
"""

import shutil
import sys
import tempfile
import threading
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from review import write_book

from triangle_glm.errors import silenced
from triangle_glm.review.draft import draft
from triangle_glm.workbench.app import Server, make_app
from triangle_glm.workbench.session import Session

CLICKS = 15
CLICK = """row => new Promise(done => {
  const button = document.querySelector(".ratios tbody").rows[row].cells[3].firstChild;
  const began = performance.now();
  const drawn = () => requestAnimationFrame(() => setTimeout(() => done(performance.now() - began)));
  new MutationObserver((_, watcher) => (watcher.disconnect(), drawn()))
    .observe(button, { attributeFilter: ["aria-pressed"] });
  button.click();
})"""


def write_review(folder, segments, size, draws):
    write_book(folder, segments, size)
    path = folder / f"{segments}x{size} {draws}.toml"
    with silenced():
        text = draft(folder / "old.csv", path, cumulative=True)
    path.write_text(f"draws = {draws}\n{text}" if draws else text)
    return path


def show(what, times):
    print(f"{what}: median {np.median(times):.0f} ms, worst {max(times):.0f} ms")


def timed(work, *arguments, **keywords):
    began = time.process_time()
    answer = work(*arguments, **keywords)
    assert getattr(answer, "status_code", 200) == 200, answer.json
    return time.process_time() - began, answer


def time_server(path):
    """Return the seconds of opening, of a click in two methods, of the overview, and of saving."""
    opening, session = timed(Session, path)
    client = make_app(session, "t", 80).test_client()
    name, segment = next(iter(session.result.segments.items()))
    grid, times = segment.booking.data.grid, [opening]

    def overview():
        return client.get(f"/api/later/overview?token=t&revision={session.revision}")

    overview()
    for method in ("paid_cl", "kalman"):
        url = f"/api/edit?token=t&view=factors&segment={name}&method={method}"
        edit = {"op": "exclude_link", "segment": name, "method": method, "excluded": True}
        edits = (edit | {"origin": str(x), "step": grid.step_labels()[2]} for x in grid.origins[:5])
        times.append(np.median([timed(client.post, url, json=x)[0] for x in edits]))
    return [*times, timed(overview)[0], timed(client.post, "/api/save?token=t", json={})[0]]


def page_time(tools):
    metrics = tools.send("Performance.getMetrics")["metrics"]
    return next(1e3 * x["value"] for x in metrics if x["name"] == "TaskDuration")


def time_page(browser, session, what, *, simulating):
    server = Server(session)
    threading.Thread(target=server.run, daemon=True).start()
    page, times = browser.new_page(viewport={"width": 1366, "height": 768}), []
    page.goto(f"{server.address}#segment={next(iter(session.result.segments))}")
    tools, own = page.context.new_cdp_session(page), []
    tools.send("Performance.enable", {"timeDomain": "threadTicks"})
    for row in range(CLICKS):
        page.wait_for_selector(f"#figure-spread[aria-busy={str(simulating).lower()}]")
        if simulating:
            # The page starts a simulation once the clicking has paused.
            page.wait_for_timeout(500)
        began = page_time(tools)
        times.append(page.evaluate(CLICK, row))
        own.append(page_time(tools) - began)
    page.close()
    server.stop()
    show(what, times)
    show("  of which the page's own CPU time", own)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print("Seconds       open   click  Kalman overview   save")
        for case in sys.argv[1:] or ["3x10", "3x40", "3x120", "30x40"]:
            path = write_review(Path(name), *map(int, case.split("x")), draws=1000)
            print(f"{case:10}", *(f"{x:7.2f}" for x in time_server(path)), flush=True)
        if sys.argv[1:]:
            raise SystemExit
        if not (find_spec("playwright") and (chromium := shutil.which("chromium"))):
            raise SystemExit("Timing the page needs Playwright, and Chromium on the PATH.")
        from playwright.sync_api import sync_playwright

        with sync_playwright() as driver:
            browser = driver.chromium.launch(executable_path=chromium)
            idle = Session(write_review(Path(name), 1, 40, draws=None))
            time_page(browser, idle, "A click", simulating=False)
            busy = Session(write_review(Path(name), 1, 40, draws=100_000))
            time_page(browser, busy, "A click during 100,000 draws", simulating=True)
