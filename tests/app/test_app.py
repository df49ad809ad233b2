"""The app in real Chromium, against a server of its own."""

import http.client
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from urllib.parse import urlsplit
from urllib.request import urlopen

import openpyxl
import pytest
from playwright.sync_api import expect

import hivjax
from experiments.browser import serving
from hivjax.app.scenario import SavedScenarios
from hivjax.app.views import data_figure
from hivjax.report.brief import averted_tile

SLOW = 900_000  # Milliseconds, for a fit, a plan or compiling on a busy machine.
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.fixture(scope="module")
def url(folder):
    with serving(folder) as address:
        yield address


@pytest.fixture
def visit(browser):
    faults, contexts = [], []

    def open_page(address):
        contexts.append(browser.new_context(viewport={"width": 1024, "height": 768}))
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda r: r.url.startswith((address, "data:")) or faults.append(r.url))
        page.goto(address)
        expect(page.locator("#checks")).not_to_be_empty()
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults


def downloaded(page, name):
    with page.expect_download(timeout=SLOW) as download:
        page.get_by_role("link", name=name).press("Enter")
    return download.value.path().read_bytes()


def keep(page, name):
    page.get_by_label("Keep this scenario as").fill(name)
    page.get_by_role("button", name="Keep", exact=True).press("Enter")
    expect(page.get_by_label("Keep this scenario as")).to_be_empty()


def is_within_its_width(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.fixture(scope="module")
def small_study(tmp_path_factory):
    """Malawi's, with few draws and one cut."""
    study = hivjax.init_study(tmp_path_factory.mktemp("study"), country="Malawi")[0]
    fewer = "cuts = [0.3]\ndraws = 8\nheld_out_draws = 16"
    text = study.read_text("utf-8").replace("cuts = [0.1, 0.3, 0.5]", fewer)
    text = text.replace("robustness = true", "robustness = false")
    study.write_text(f'title = "A small study"\n{text}', "utf-8")
    return shutil.make_archive(study.parent.with_name("small"), "zip", study.parent)


@pytest.fixture(scope="module")
def fitted(browser, url, folder, small_study, malawi):
    """That study, fitted from the page after one cancelled try. `malawi` has compiled the model."""
    page = browser.new_page()
    page.goto(url)
    page.get_by_label("Pick a country").select_option("Malawi")
    expect(page.get_by_role("img", name="The data")).to_be_visible()
    page.get_by_role("button", name="Fit", exact=True).press("Enter")
    expect(page.get_by_role("progressbar")).to_be_visible()
    page.get_by_role("button", name="Cancel the fit").press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("Cancelled")
    page.locator("#upload").set_input_files(small_study)
    expect(page.locator("#checks h2")).to_have_text("A small study")
    page.get_by_role("button", name="Fit", exact=True).press("Enter")
    expect(page.locator(".decision")).to_contain_text("Today's money", timeout=SLOW)
    page.close()
    (report,) = folder.glob("*/report.html")
    return report.parent


@pytest.fixture
def explore(visit, url, fitted):
    def open_run():
        page = visit(url)
        page.get_by_role("button", name="Open").click()
        expect(page.locator(".decision")).to_contain_text("Today's money")
        return page

    return open_run


def test_from_a_country_to_its_workbook_by_keyboard(explore, fitted):
    page, other = explore(), explore()
    for _ in range(30):
        page.get_by_label("Total budget").press("ArrowLeft")
    cut = json.loads((fitted / "allocation.json").read_text())["cuts"][0]

    def shows(future):
        text, caption, *_ = averted_tile(future["averted"]["deaths"], "")
        deaths = text.partition(" (")
        tile = page.locator(".tiles li").nth(2)
        expected = re.compile(f"{deaths[0]} {caption}.*{re.escape(deaths[2])}")
        expect(tile).to_contain_text(expected, timeout=SLOW)

    expect(page.locator(".decision")).to_contain_text(
        "70% of today's money from 2027; ART and the other protected programmes kept"
    )
    deaths = page.locator(".tiles li").nth(2)
    expect(deaths).to_contain_text("more by 2050")
    # The slider settles ART's need less finely than a study, and a tile has three digits.
    added = float(deaths.locator("strong").inner_text().replace(",", ""))
    usual = cut["protected_pro_rata"]["averted"]["deaths"]["median"]
    assert added == pytest.approx(-usual, rel=0.01)
    assert float(page.get_by_label("Spending on Condoms", exact=True).input_value()) < 0.7
    expect(page.get_by_label("Spending on Care of pregnant women")).to_have_value("1")
    page.get_by_role("button", name="Optimise").press("Enter")
    shows(cut)
    expect(page.locator("#answer")).to_contain_text("With no cut, a better mix alone")
    assert is_within_its_width(page)
    expect(other.locator(".decision")).to_contain_text("Today's money")

    assert downloaded(other, "Report") == (fitted / "report.html").read_bytes()
    book = openpyxl.load_workbook(io.BytesIO(downloaded(page, "results.xlsx")))
    art = [row[1:] for row in book["Spending"].values if row[0] == "ART for adults"][1]
    assert art == pytest.approx(cut["plan"]["art"])
    assert b"<svg" in downloaded(page, "Download the figure: Each year")


def test_locks_and_costs_are_in_money_and_the_study_file_has_them(explore, tmp_path):
    page = explore()
    page.get_by_label("Unit cost of Condoms", exact=True).fill("2")
    page.get_by_label("Spending on ART for adults").fill("4")
    expect(page.get_by_role("alert")).to_contain_text("more than the budget")
    page.get_by_label("Spending on ART for adults").fill("1")
    expect(page.locator(".decision")).to_contain_text("ART for adults locked")
    expect(page.get_by_label("Lock ART for adults")).to_be_checked()
    row = page.locator("#detail tr", has_text=re.compile("^Condoms(stand-in|assumed)"))
    expect(row).to_have_class("differs")
    # The same money buys less. It is not quite the same, since children's need of ART changes.
    today, now = (re.search(r"[\d.]+", x)[0] for x in row.locator("td").all_inner_texts()[:2])
    assert float(now) == pytest.approx(float(today), rel=0.02)

    (study := tmp_path / "study.zip").write_bytes(downloaded(page, "Study file"))
    funding = tomllib.loads(zipfile.ZipFile(study).read("study.toml").decode())["funding"]
    assert funding["locked"] == [{"programme": "art", "relative": 1, "since": 2027}]
    changes = funding["what_if"]["your_scenario"]
    condoms = [each["relative"] for each in changes if each["programme"] == "condoms"]
    assert condoms and condoms == pytest.approx([0.5] * len(condoms), rel=0.01)
    assert hivjax.check_study(study).rows == hivjax.Study.of_country("Malawi").rows


def test_scenarios_are_kept_as_text_in_the_run_folder(explore, fitted):
    page, name = explore(), "<img src=x onerror=alert(1)> ../$x$"
    page.get_by_label("From the year").fill("2030")
    page.get_by_label("Total budget").fill("0.5")
    expect(page.locator(".decision")).to_contain_text("50% of today's money from 2030")
    shown = page.locator(".tiles").inner_text()
    keep(page, name)
    page.get_by_role("button", name="Reset").click()
    expect(page.locator(".decision")).to_contain_text("Today's money")
    (fitted / "scenarios" / "broken.json").write_text("{")

    page.get_by_role("tab", name="Compare").click()
    expect(page.locator("#comparison strong")).to_have_text(name)
    expect(page.locator("#comparison .care")).to_contain_text("broken.json is damaged")
    expect(page.get_by_role("img", name="Scenarios compared")).to_be_visible()
    page.get_by_role("button", name=f"Open {name}").click()
    expect(page.locator(".tiles")).to_have_text(shown, use_inner_text=True)
    expect(page.get_by_label("Total budget")).to_have_value("0.5")

    assert SavedScenarios(fitted).read()[0][name].scenario.since == 2030


def test_a_bad_upload_gets_a_message_and_a_good_one_its_checks(visit, url, tmp_path):
    page = visit(url)
    for name, words in (("model.py", "not a Spectrum file"), ("<b>a.PJNZ", "<b>a.PJNZ is damaged")):
        file = {"name": name, "mimeType": "text/plain", "buffer": b"raise SystemExit"}
        page.locator("#upload").set_input_files(file)
        expect(page.get_by_role("alert").last).to_contain_text(words)
        expect(page.get_by_role("button", name="Fit", exact=True)).to_be_disabled()
    page.locator("#upload").set_input_files(hivjax.init_study(tmp_path / "a.xlsx", country="Togo"))
    expect(page.locator("#checks h2")).to_have_text("HIV in Togo")
    assert is_within_its_width(page)


UPGRADE = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
UPGRADE["Sec-WebSocket-Key"] = "c2l4dGVlbiBieXRlcyBhYg=="


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        ("/", {}, 200),
        ("/", {"Host": "example.test"}, 403),
        ("/", {"Host": "127.0.0.1.example.test"}, 403),
        ("/", {"Origin": "http://example.test"}, 403),
        ("/", {"Origin": "http://127.0.0.1:1"}, 403),
        ("/", {"Origin": "null"}, 403),
        ("/app.js", {"Sec-Fetch-Site": "cross-site"}, 403),
        ("/", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
        ("/", {"Content-Length": "50000001"}, 413),
        ("/websocket/", UPGRADE, 101),
        ("/websocket/", UPGRADE | {"Origin": "http://example.test"}, 403),
    ],
)
def test_other_hosts_and_origins_and_large_uploads_are_refused(url, path, headers, status):
    connection = http.client.HTTPConnection(urlsplit(url).netloc)
    connection.request("GET", path, headers=headers)
    assert connection.getresponse().status == status
    connection.close()


def test_a_port_in_use_is_refused(url, cli, tmp_path):
    finished = cli("serve", tmp_path, "--port", urlsplit(url).port)
    assert finished.code == 2 and "--port" in finished.err


@pytest.mark.parametrize("indicator", ["plhiv", "on_art", "incidence"])
def test_the_data_are_drawn_whichever_series_a_study_lacks(indicator, caplog):
    figure = data_figure([hivjax.Observation(2020, indicator, 0.5, age_group="15+")])
    assert ("<img" in figure) == (indicator != "incidence") and not caplog.records


@pytest.mark.skipif(os.name != "posix", reason="Windows has no SIGTERM to catch.")
def test_a_terminated_server_clears_its_files_away(tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    command = [sys.executable, "-m", "hivjax", "serve", tmp_path, "--port", "0"]
    environment = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, text=True) as server:
        address = re.search(r"http://[\d.:]+\d", server.stdout.readline())[0]
        urlopen(address, timeout=60).close()
        assert list(scratch.glob("hivjax-*"))
        server.terminate()
    assert not list(scratch.glob("hivjax-*"))
