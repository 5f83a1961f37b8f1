"""The time from a click in the workbench to the new figures, on 40x40 triangles.

The review is what ``review init`` drafts: the chain ladder and Bornhuetter-Ferguson on paid and on
incurred amounts, and the Kalman model. Times are on the wall clock, inside Chromium, from the click
until the frame with the new figures is drawn. Without a browser only the server is timed.
"""

import shutil
import tempfile
import threading
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from timing import synthetic

from triangle_glm.review.draft import draft
from triangle_glm.workbench.app import Server, make_app
from triangle_glm.workbench.session import Session

SIZE, CLICKS = 40, 15
CLICK = """row => new Promise(done => {
  const button = document.querySelector(".ratios tbody").rows[row].cells[3].firstChild;
  const began = performance.now();
  const drawn = () => requestAnimationFrame(() => setTimeout(() => done(performance.now() - began)));
  new MutationObserver((_, watcher) => (watcher.disconnect(), drawn()))
    .observe(button, { attributeFilter: ["aria-pressed"] });
  button.click();
})"""


def write_review(folder, settings=""):
    paid = synthetic(SIZE).cumsum(axis=1)
    origin, age = np.nonzero(~np.isnan(paid))
    case = 0.5 * (paid[0, -1] - paid[0, age]) * np.random.default_rng(1).uniform(0.9, 1.1, len(age))
    columns = {
        "Origin": pd.period_range("2015Q1", periods=SIZE, freq="Q")[origin],
        "Age": 3 * (age + 1),
        "Paid": paid[origin, age].round(),
        "Incurred": (paid[origin, age] + case).round(),
        "Premium": 1e6,
    }
    pd.DataFrame(columns).to_csv(folder / "book.csv", index=False)
    path = folder / "review.toml"
    path.write_text(settings + draft(folder / "book.csv", path, cumulative=True))
    return path


def show(what, times):
    print(f"{what}: median {np.median(times):.0f} ms, worst {max(times):.0f} ms")


def time_server(session):
    client, times = make_app(session, "t", 80).test_client(), []
    name, segment = next(iter(session.result.segments.items()))
    url, grid = f"/api/edit?token=t&view=factors&segment={name}", segment.booking.data.grid
    edit = {"op": "exclude_link", "segment": name, "method": "paid_cl", "excluded": True}
    for origin in grid.origins[:CLICKS]:
        began = time.process_time()
        answer = client.post(
            url, json=edit | {"origin": str(origin), "step": grid.step_labels()[2]}
        )
        times.append(1e3 * (time.process_time() - began))
        assert answer.status_code == 200, answer.json
    show("The server's answer, in CPU time", times)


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
        print("Target: a click within 150 ms.")
        time_server(Session(write_review(Path(name))))
        if not (find_spec("playwright") and (chromium := shutil.which("chromium"))):
            raise SystemExit("Timing the page needs Playwright, and Chromium on the PATH.")
        from playwright.sync_api import sync_playwright

        with sync_playwright() as driver:
            browser = driver.chromium.launch(executable_path=chromium)
            time_page(browser, Session(write_review(Path(name))), "A click", simulating=False)
            busy = Session(write_review(Path(name), "draws = 100000\n"))
            time_page(browser, busy, "A click during 100,000 draws", simulating=True)
