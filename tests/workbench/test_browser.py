"""The page in a real browser."""

import json
import shutil

import pytest

import triangle_glm as tg
from triangle_glm.cli import main

playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
expect = playwright.expect
expect.set_options(timeout=30_000)

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="there is no Chromium on the PATH")


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def page(browser, server):
    page, faults, urls = browser.new_page(viewport={"width": 1280, "height": 720}), [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: urls.append(request.url))
    page.goto(f"{server.address}#segment=motor")
    expect(page.locator("#factors")).to_be_visible()
    yield page
    page.close()
    assert not faults
    assert all(url.startswith(server.address.partition("?")[0]) for url in urls)


def enter(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")


def test_clicked_selections_give_the_same_figures_as_review_run(page, path, motor, capsys):
    steps = motor.link_ratios().columns
    page.get_by_label(f"Exclude {steps[0]} of 2").click()
    page.get_by_label(f"Select simple, last 3 at {steps[1]}").click()
    page.get_by_role("link", name="Ultimates").click()
    enter(page, "Weight of bf in 6", "40")
    expect(page.get_by_label("Weight of cl in 6")).to_have_value("60%")
    enter(page, "Weight of bf in 5", "100")
    expect(page.locator("#last")).to_contain_text("100% of 5")
    page.get_by_role("button", name="Undo").click()
    expect(page.get_by_label("Weight of cl in 5")).to_have_value("100%")
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#saved")).to_contain_text("is saved")

    assert main(["review", "run", str(path), "--json"]) == 0
    total = json.loads(capsys.readouterr().out)["total"]
    for key in ("reserve", "ultimate"):
        expect(page.locator(f"#figure-{key} b")).to_have_text(f"{total[key]:,.0f}")
    triangle = motor.exclude(links=[(2, steps[0])])
    fit = tg.Mack(triangle, average={steps[1]: "simple"}, last={steps[1]: 3}).fit()
    ladder = fit.reserve().by_origin()["reserve"]
    blend = 0.7 * 26000 * (1 - 1 / fit.params.prod())
    assert total["reserve"] == pytest.approx(ladder.sum() + 0.4 * (blend - ladder.iloc[-1]))
    assert "# The plan's loss ratio." in path.read_text()


def test_the_keyboard_alone_excludes_undoes_and_saves(page, path, motor):
    page.get_by_label("Exclude diagonal 1").focus()
    for key in ("Tab", "ArrowDown", "ArrowRight", "Enter", "ArrowDown", "Space"):
        page.keyboard.press(key)
    expect(page.locator(".ratios .excluded")).to_have_count(2)
    page.keyboard.press("Control+z")
    page.keyboard.press("Control+s")
    expect(page.locator("#saved")).to_contain_text("is saved")
    assert f"exclude = [[1, {motor.ages[0]}]]" in path.read_text()


def test_a_bad_entry_is_shown_at_its_field_and_markup_stays_text(page, session):
    enter(page, "Tail factor", "<i>1</i>")
    expect(page.get_by_label("Tail factor")).to_have_attribute("aria-invalid", "true")
    expect(page.locator("#problem")).to_contain_text("<i>1</i>” is not a number")
    expect(page.locator("h1")).to_have_text("Motor <b>& co</b>")
    assert not session.unsaved
    page.keyboard.press("Escape")
    expect(page.get_by_label("Tail factor")).to_have_value("1.0000")


def test_a_change_on_disk_is_announced_and_every_view_draws(page, path):
    enter(page, "Tail factor", "1.05")
    expect(page.locator("#saved")).to_contain_text("unsaved")
    path.write_text(path.read_text() + "# theirs\n")
    page.get_by_role("button", name="Save", exact=True).click()
    page.get_by_role("button", name="Save mine").click()
    expect(page.locator("#notice")).to_contain_text("q4.disk-1.toml")
    for view, words in {
        "Diagnostics": "Standardised residuals",
        "Distribution": "5,000 draws",
        "Overview": "checks failed",
    }.items():
        page.get_by_role("link", name=view).click()
        expect(page.locator(".view")).to_contain_text(words)
