"""The page in a real browser."""

import json
import random
import shutil
import subprocess
import sys
import tomllib
from contextlib import contextmanager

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
def tab(browser):
    """Open a tab, which must raise no error and ask nothing of another server."""
    opened, faults = [], []

    def tab(address, view="factors"):
        page = browser.new_page(viewport={"width": 1366, "height": 650})
        page.on("pageerror", lambda error: faults.append(error))
        home = address.partition("?")[0]
        page.on("request", lambda x: x.url.startswith(home) or faults.append(x.url))
        page.goto(f"{address}#segment=motor&view={view}")
        expect(page.locator(f"#{view}")).to_be_visible()
        opened.append(page)
        return page

    yield tab
    for page in opened:
        page.close()
    assert not faults


@pytest.fixture
def page(tab, server):
    return tab(server.address)


def settle(page):
    expect(page.locator("#app")).to_have_attribute("data-pending", "0")


def save(page):
    page.get_by_role("button", name="Save", exact=True).click()
    expect(page.locator("#saved")).to_contain_text("is saved")


def selections(path, segment="motor"):
    return tomllib.loads(path.read_text())["segments"][segment]["select"][1:]


def add_selections(path, *origins):
    entry = '[[segments.motor.select]]\norigins = [{0}]\nweights = {{ bf = 1 }}\nwhy = "Of {0}."\n'
    first = "weights = { cl = 1 }\n"
    path.write_text(path.read_text().replace(first, first + "".join(map(entry.format, origins))))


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
        "Distribution": "with the standard error",
        "Overview": "checks failed",
    }.items():
        page.get_by_role("link", name=view).click()
        expect(page.locator(".view")).to_contain_text(words)


def test_a_pending_entry_stays_with_its_segment_across_back_and_a_reload(tab, server, path, motor):
    text = path.read_text()
    (motor * 2).to_csv(path.with_name("home.csv"))
    path.write_text(text + text[text.index("[segments") :].replace("motor", "home"))
    page = tab(server.address, "ultimates")
    page.locator(".segments a", has_text="home").click()
    expect(page.locator(".segments [aria-current=true]")).to_contain_text("home")
    page.get_by_label("Ultimate of 6").fill("45,000")
    expect(page.locator("#saved")).to_contain_text("not entered")
    page.evaluate("history.back()")
    expect(page.locator(".segments [aria-current=true]")).to_contain_text("motor")
    expect(page.get_by_label("Ultimate of 6")).not_to_have_value("45,000")
    page.reload()
    expect(page.locator(".draft")).to_contain_text("home · Ultimate of 6 “45,000”")
    page.get_by_role("button", name="Save", exact=True).click()
    expect(page.locator("#notice")).to_contain_text("Nothing was saved")
    page.get_by_role("button", name="Enter it").click()
    save(page)
    assert selections(path, "home") == [{"origins": [6], "ultimate": 45000}]
    assert not selections(path)


@pytest.mark.parametrize("elsewhere", ["tab", "disk"])
def test_a_pending_reason_stays_with_its_origin_when_the_list_changes(tab, server, path, elsewhere):
    add_selections(path, 4, 5, 6)
    other = tab(server.address, "ultimates")
    page = tab(server.address, "ultimates")
    page.get_by_label("Reason for the selection for 5").fill("Half ")
    if elsewhere == "tab":
        other.get_by_label("Remove the selection for 4").dblclick()
    else:
        add_selections(path, 3)
    expect(page.locator("#notice")).to_contain_text("changed on disk or in another tab")
    page.keyboard.type("typed.")
    save(page)
    reasons = {entry["origins"][0]: entry["why"] for entry in selections(path)}
    others = {} if elsewhere == "tab" else {3: "Of 3.", 4: "Of 4."}
    assert reasons == others | {5: "Half typed.", 6: "Of 6."}


def test_an_entry_that_would_overwrite_another_tabs_is_shown_and_asked_about(tab, server, session):
    other, page = tab(server.address), tab(server.address)
    page.get_by_label("Tail factor").fill("1.02")
    enter(other, "Tail factor", "1.05")
    settle(other)
    page.keyboard.press("Enter")
    expect(page.locator(".draft")).to_contain_text("motor · cl · Tail factor “1.02”")
    assert "tail = 1.05" in session.result.text
    page.get_by_role("button", name="Enter it anyway").click()
    settle(page)
    assert "tail = 1.02" in session.result.text


@contextmanager
def command_serving(path):
    command = [sys.executable, "-m", "triangle_glm", "review", "open", path, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
        try:
            yield run.stdout.readline().strip()
        finally:
            run.kill()


def test_a_killed_server_loses_neither_what_it_accepted_nor_what_is_typed(tab, path):
    with command_serving(path) as address:
        page = tab(address)
        enter(page, "Tail factor", "1.05")
        page.get_by_label("Reason for Tail").fill("Market.")
    page.keyboard.press("Enter")
    expect(page.locator("#saved")).to_contain_text("does not answer")
    expect(page.locator(".draft")).to_contain_text("“Market.”")
    page.get_by_role("button", name="HTML pack").click()
    expect(page.locator("#notice")).to_contain_text("was not made")
    with command_serving(path) as address:
        page = tab(address)
        page.get_by_role("button", name="Restore them").click()
        save(page)
    assert "tail = 1.05" in path.read_text()
    assert not list(path.parent.glob("*unsaved*"))


def test_weights_typed_across_a_row_stand_as_typed(tab, server, path):
    more = '[segments.motor.methods.cc]\nmodel = "cape_cod"\n\n# The plan'
    path.write_text(path.read_text().replace("# The plan", more))
    page = tab(server.address, "ultimates")
    for weights in ({"cl": 20, "cc": 30, "bf": 50}, {"cl": 60, "cc": 10, "bf": 30}):
        for name, weight in weights.items():
            enter(page, f"Weight of {name} in 6", str(weight))
        save(page)
        assert selections(path)[0]["weights"] == {name: x / 100 for name, x in weights.items()}


def test_after_random_edits_from_two_tabs_the_file_has_the_accepted_ones(tab, server, path):
    add_selections(path, 4, 5, 6)
    rng, pages = random.Random(1), [tab(server.address, "ultimates") for _ in range(2)]
    reasons, priors, refusals = {k: f"Of {k}." for k in (4, 5, 6)}, dict.fromkeys(range(7), 0.7), 0
    for turn in range(15):
        begun = []
        for k, page in enumerate(pages):
            origin = rng.choice([4, 5, 6])
            label, wanted, value = rng.choice(
                [
                    (f"Reason for the selection for {origin}", reasons, f"Turn {turn}, tab {k}."),
                    (f"Prior of bf in {origin}", priors, (710 + 2 * turn + k) / 1000),
                ]
            )
            page.get_by_label(label).fill(str(value))
            begun.append((page, wanted, origin, value))
        rng.shuffle(begun)
        for page, wanted, origin, value in begun:
            page.keyboard.press("Enter")
            settle(page)
            if page.locator(".draft").count():
                page.get_by_role("button", name="Discard").click()
                refusals += 1
            else:
                wanted[origin] = value
    save(pages[0])
    assert 0 < refusals < 10
    assert {entry["origins"][0]: entry["why"] for entry in selections(path)} == reasons
    written = tomllib.loads(path.read_text())["segments"]["motor"]["methods"]["bf"]["prior"]
    assert written == {str(origin): prior for origin, prior in priors.items()}


def test_the_forms_add_a_method_and_take_the_errors_from_it(tab, server, path):
    page = tab(server.address, "methods")
    page.get_by_text("Add a method").click()
    form = page.get_by_role("form", name="Add")
    form.get_by_label("Name").fill("odp")
    form.get_by_label("Model").select_option("glm")
    form.get_by_label("Formula", exact=True).fill("row + hoerl(dev)")
    page.reload()
    form.get_by_role("button", name="Add").click()
    page.get_by_role("link", name="odp", exact=True).click()
    expect(page.get_by_alt_text("Standardised residuals")).not_to_have_js_property(
        "naturalWidth", 0
    )
    page.get_by_text("Uncertainty: cl").click()
    page.get_by_label("Errors of").select_option("odp")
    page.get_by_role("button", name="Choose").click()
    save(page)
    tables = tomllib.loads(path.read_text())["segments"]["motor"]
    assert tables["methods"]["odp"] == {"model": "glm", "formula": "row + hoerl(dev)"}
    assert tables["uncertainty"] == {"method": "odp"}


def test_a_notice_leads_to_its_place_and_is_ticked_off(tab, server, path):
    path.write_text("#> CHECK segments.motor.methods.bf.prior: Old.\n\n" + path.read_text())
    page = tab(server.address, "since")
    page.get_by_label("Done: CHECK").click()
    page.get_by_role("link", name="motor.bf.prior").click()
    expect(page.get_by_label("Prior of bf in All origins")).to_be_visible()
    save(page)
    assert path.read_text().startswith("#> DONE CHECK segments")
