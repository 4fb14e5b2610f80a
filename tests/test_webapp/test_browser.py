"""The explorer in headless Chromium. S2Z_SCREENSHOTS names a directory for screenshots."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from http.client import HTTPConnection
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote, urlencode, urlsplit

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from tests.helpers.cortex_m import run_program
from tests.helpers.reference import FIFTH_ORDER

CHROMIUM = shutil.which(os.environ.get("S2Z_CHROMIUM", "chromium")) or shutil.which(
    "chromium-browser"
)
CHROMIUM_FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-sync",
)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]


@pytest.fixture(scope="module")
def address():
    missing = [name for name in ("shiny", "playwright") if not find_spec(name)]
    if CHROMIUM is None:
        missing.append("Chromium")
    if missing:
        fail_or_skip = pytest.fail if os.environ.get("S2Z_REQUIRE_BROWSER") == "1" else pytest.skip
        fail_or_skip(f"the browser tests need {' and '.join(missing)}")
    command = [sys.executable, "-m", "control_s2z", "app", "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
        finally:
            server.kill()


@pytest.fixture(scope="module")
def expect(address):
    from playwright.sync_api import expect

    expect.set_options(timeout=60_000)
    return expect


@pytest.fixture(scope="module")
def browser(address):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=CHROMIUM_FLAGS)


@pytest.fixture(scope="module")
def context(browser):
    """One context for all tests, so that the browser loads and compiles the scripts only once."""
    return browser.new_context(
        viewport={"width": 1440, "height": 900}, permissions=["clipboard-read", "clipboard-write"]
    )


@pytest.fixture
def page(context, address, expect):
    """A blank page. Afterwards, check that nothing failed and that all requests were local."""
    page, requests, errors = context.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("websocket", lambda socket: requests.append(socket.url))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda line: line.type == "error" and errors.append(line.text))
    yield page
    expect(page.locator(".shiny-output-error:visible:not(:empty)")).to_have_count(0)
    page.close()
    assert not errors
    hosts = {urlsplit(url).netloc for url in requests if not url.startswith("data:")}
    assert hosts == {urlsplit(address).netloc}


def build_url(address, **fields):
    return f"{address}#{urlencode(fields, quote_via=quote)}"


def find_overflowing_text(page):
    """Return the text of the results that extend past the right edge of the window."""
    return page.evaluate(
        """[...document.querySelectorAll("#results :is(td, p, pre, img, button, .fraction)")]
        .filter(part => part.getBoundingClientRect().left + part.scrollWidth > innerWidth)
        .map(part => part.textContent)"""
    )


def save_screenshot(page, name):
    if directory := os.environ.get("S2Z_SCREENSHOTS"):
        page.screenshot(path=Path(directory, f"{name}.png"), full_page=True)


def select_method(page, method):
    page.locator("#methods-selectized").press_sequentially(method)
    page.locator(f'.selectize-dropdown [data-value="{method}"]').click()
    page.keyboard.press("Escape")


def download_text(page, name):
    with page.expect_download() as download:
        page.locator(f"#download_{name}[href*=session]").click()
    return download.value.path().read_text()


def execute_copied_code(page, expect, card, label):
    card.get_by_role("button", name=label).click()
    expect(card.get_by_role("button", name=label)).to_have_count(0)
    namespace = {}
    exec(page.evaluate("navigator.clipboard.readText()"), namespace)
    return namespace


def locate_card(page, title):
    return page.locator(
        "#system_cards .card", has=page.locator(f".card-header b:text-is('{title}')")
    )


def locate_ranking_labels(page):
    return page.locator("#ranking_summary tbody td:nth-child(2)")


def test_initial_page_shows_ranking_and_coefficients(page, address, expect):
    page.goto(address)
    expect(locate_ranking_labels(page)).to_have_text(["auto", "tustin", "zoh", "matched"])
    expect(page.locator("#ranking_summary h2")).to_have_text("Best of these: auto")
    for part in (page.locator("#ranking_summary table"), page.get_by_alt_text("Bode diagram")):
        expect(part).to_be_in_viewport(ratio=1)
    save_screenshot(page, "first-screen")

    continuous = locate_card(page, "Continuous system")
    expect(continuous).to_contain_text("poles: -12, -8, -4.5, -2, -1 gain")
    expect(continuous).to_contain_text("-12\n-8\n-4.5\n-2\n-1")
    tustin = locate_card(page, "tustin")
    num, den = scipy.signal.bilinear(*FIFTH_ORDER, fs=100)
    expect(tustin.locator(".fraction")).to_contain_text(f"z5 - {-den[1]:.6g} z4")
    digits = execute_copied_code(page, expect, tustin, "Copy all digits")
    np.testing.assert_allclose([digits["num"], digits["den"]], [num, den], rtol=1e-11)
    Gd = execute_copied_code(page, expect, tustin, "Copy Python")["Gd"]
    assert Gd.num[0][0].tolist() == digits["num"]
    assert json.loads(download_text(page, "json"))[1]["num"] == digits["num"]
    lines = csv.DictReader(download_text(page, "csv").splitlines())
    assert [float(line["den"]) for line in lines if line["method"] == "tustin"] == digits["den"]

    page.set_viewport_size({"width": 390, "height": 844})
    page.wait_for_function("document.images[0].height > 2 * document.images[0].width")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert not find_overflowing_text(page)
    save_screenshot(page, "phone")


def test_example_selection_updates_ranking_and_plots(page, address, expect):
    page.goto(build_url(address, tf="1/", dt=1, methods="zoh"))
    expect(page.locator("#notice")).to_have_text("Correct the field that is marked in red.")
    page.select_option("#example", "vatansever-2")
    expect(locate_ranking_labels(page)).to_have_text(["schneider", "tustin", "al_alaoui_schneider"])
    expect(page.locator("#ranking_summary .alert").first).to_contain_text(
        "cannot represent this result"
    )
    expect(page.locator("#system_cards .card")).to_have_count(4)
    expect(locate_card(page, "schneider")).to_contain_text("Poles (12)")
    expect(locate_card(page, "schneider")).to_contain_text('"schneider", output="ss"')
    digits = execute_copied_code(page, expect, locate_card(page, "tustin"), "Copy all digits")
    _, gains = scipy.signal.sosfreqz(digits["sos"], [0, 2 * np.arctan(0.005)])
    assert np.abs(gains) == pytest.approx([1, 0.5**0.5])
    save_screenshot(page, "second-systems")
    page.get_by_role("tab", name="More plots").click()
    expect(page.locator("img.plot")).to_have_count(3)
    page.wait_for_function("[...document.images].every(image => image.naturalWidth > 500)")
    save_screenshot(page, "second-plots")


def test_loop_fields_update_ranking_and_header(page, address, expect):
    K, P = ([70, 140], [1, 10]), ([1], [1, 1, 0])
    formula = "70 s + 140\n----------\n  s + 10"
    page.goto(build_url(address, tf=formula, dt="20 Hz", latency="10 ms", methods="tustin"))
    expect(locate_ranking_labels(page)).to_have_text(["tustin"])
    page.fill("#plant", "1/(s(s+1))")
    expected = s2z.compare(K, 0.05, ["tustin"], plant=P, latency=0.01).best
    row = page.locator("#ranking_summary tr", has_text="tustin")
    expect(row).to_contain_text(f"{expected.loop_error:#.3g}")
    expect(page.locator("#ranking_summary h2")).to_have_text("Best of these: closed_loop")
    expect(page.get_by_alt_text("closed loop")).to_be_in_viewport(ratio=1)
    save_screenshot(page, "loop")

    page.get_by_role("tab", name="C header").click()
    page.select_option("#c_method", "tustin")
    page.fill("#c_name", "no name")
    expect(page.locator("#header_preview .error")).to_contain_text("no name")
    expect(page.locator(".is-invalid")).to_have_id("c_name")
    page.fill("#c_limits", "-5 5")
    page.fill("#c_name", "lead")
    expect(page.locator("#header_preview pre")).to_contain_text("float lead_step(")
    expect(page.locator(".is-invalid")).to_have_count(0)
    code = s2z.discretize(K, 0.05, "tustin").to_c("lead", limits=(-5, 5))
    assert download_text(page, "header") == code.header
    page.locator("#header_preview pre").scroll_into_view_if_needed()
    save_screenshot(page, "header")

    page.fill("#plant", "-1/s")
    expect(page.locator("#error_plant")).to_contain_text("stable")
    expect(page.locator("#download_header")).to_be_hidden()


def test_invalid_field_is_marked_and_results_are_kept(page, address, expect):
    page.goto(build_url(address, num=1, den="1 1", dt=0.1, methods="tustin"))
    expect(locate_ranking_labels(page)).to_have_text(["tustin"])
    select_method(page, "gbt")
    expect(page.locator("#error_gbt")).to_contain_text("needs the option 'alpha'")
    page.fill("#gbt__alpha", "0.6")
    expect(locate_ranking_labels(page)).to_have_text(["tustin", "gbt(alpha=0.6)"])
    expect(page.locator("#error_gbt")).to_be_empty()

    page.fill("#gbt__alpha", "7")
    expect(page.locator("#error_gbt__alpha")).to_contain_text("out of range")
    markup = '"><img src=x onerror=alert(1)> & 5% + #'
    page.fill("#num", markup)
    page.fill("#den", "1 27,5 3")
    expect(page.locator("#error_den")).to_contain_text("decimal comma")
    expect(page.locator(".is-invalid")).to_have_count(2)
    expect(page.locator("#notice")).to_contain_text("outdated")
    expect(locate_ranking_labels(page)).to_have_text(["tustin", "gbt(alpha=0.6)"])
    expect(page.get_by_alt_text("Bode diagram")).to_be_visible()
    save_screenshot(page, "bad-entries")

    page.wait_for_url(re.compile("27%2C5"))
    page.reload()
    expect(page.locator("#error_num")).to_contain_text("brackets")
    expect(page.locator("#num")).to_have_value(markup)
    expect(page.locator("#gbt__alpha")).to_have_value("7")
    expect(page.locator("img")).to_have_count(0)

    page.fill("#gbt__alpha", "1")
    page.fill("#tf", "1/(s+1)")
    expect(locate_ranking_labels(page)).to_have_text(["tustin", "gbt(alpha=1)"])
    expect(page.locator("#notice")).to_be_hidden()
    expect(page.locator("#num")).to_be_hidden()
    page.get_by_role("tab", name="Ranking of all methods").click()
    expect(page.locator("#full_ranking")).to_contain_text("boxer_thaler")
    assert not find_overflowing_text(page)


@pytest.mark.parametrize(
    ("headers", "status"),
    [({}, 200), ({"Host": "other.invalid"}, 403), ({"Origin": "http://other.invalid"}, 403)],
)
def test_server_rejects_cross_origin_requests(address, headers, status):
    connection = HTTPConnection(urlsplit(address).netloc, timeout=60)
    connection.request("GET", "/", headers=headers)
    assert connection.getresponse().status == status
    connection.close()


def test_upload_fills_system_and_plant_fields(page, address, expect, tmp_path):
    page.goto(build_url(address, dt=0.1, methods="tustin"))
    expect(page.locator("#notice")).to_be_visible()
    np.savez(tmp_path / "pi.npz", num=[2, 1], den=[1, 0])
    page.locator("#upload").set_input_files(tmp_path / "pi.npz")
    page.locator("#upload_as_tf").click()
    expect(page.locator("#tf")).to_have_value("tf([2, 1], [1, 0])")
    np.savez(tmp_path / "plant.npz", A=np.diag([-1.0, -2]), B=np.eye(2), C=[1, 3])
    page.locator("#upload").set_input_files(tmp_path / "plant.npz")
    page.locator("#upload_channel").select_option(label="ss, input 2 to output 1")
    page.locator("#upload_as_plant").click()
    expect(page.locator("#plant")).to_have_value("zpk([], [-2], 3)")
    expect(page.locator("#ranking_summary")).to_contain_text("analog loop")
    save_screenshot(page, "upload")
    (tmp_path / "<b>.mat").write_text("no model")
    page.locator("#upload").set_input_files(tmp_path / "<b>.mat")
    expect(page.locator("#upload_messages")).to_contain_text("<b>.mat: the format is unsupported")


def test_upload_changes_only_the_chosen_field(page, address, expect, tmp_path):
    page.goto(build_url(address, num="3 2", den="1 0", dt=0.1, methods="tustin"))
    expect(locate_ranking_labels(page)).to_have_text(["tustin"])
    np.savez(tmp_path / "plant.npz", num=[2], den=[1, 3, 2])
    page.locator("#upload").set_input_files(tmp_path / "plant.npz")
    page.locator("#upload_as_plant").click()
    _, phase_margin, *_ = ct.margin(ct.tf([3, 2], [1, 0]) * ct.tf(2, [1, 3, 2]))
    analog_row = page.locator("#ranking_summary tr", has_text="analog loop")
    expect(analog_row).to_contain_text(f"{phase_margin:.1f}")
    expect(page.locator("#tf")).to_have_value("")

    np.savez(tmp_path / "sensor.npz", z=[], p=-100 * np.sqrt([2, 3, 5, 7, 11, 13]), k=1e14)
    page.locator("#upload").set_input_files(tmp_path / "sensor.npz")
    expect(page.locator("#upload_channel")).to_have_text("zpk")
    page.locator("#upload_as_sensor").click()
    expect(page.locator("#sensor")).to_have_value(re.compile("zpk"))
    page.wait_for_function("sensor.clientHeight > 60 && sensor.scrollHeight <= sensor.offsetHeight")
    save_screenshot(page, "long-formula")


def test_header_defaults_to_recommended_method(page, address, expect):
    page.goto(address)
    page.select_option("#example", "vatansever-2")
    expect(locate_ranking_labels(page).first).to_have_text("schneider")
    expect(page.locator("#ranking_summary h2")).to_have_text("Best of these: tustin")
    page.get_by_role("tab", name="C header").click()
    header = download_text(page, "header")
    assert "Method: tustin" in header
    assert "WARNING" not in header


def test_header_of_unstable_loop_shows_defect(page, address, expect):
    fields = {"tf": "70(s + 2)/(s + 10)", "plant": "1/(s(s + 1))", "latency": "10 ms"}
    page.goto(build_url(address, **fields, dt=0.5, methods="tustin,backward_diff"))
    page.get_by_role("tab", name="C header").click()
    expect(page.locator("#header_preview .alert").first).to_contain_text("loop is unstable")
    expect(page.locator("#header_preview p")).to_contain_text("No method is recommended")
    assert "loop is unstable" in download_text(page, "header").partition("*/")[0]
    save_screenshot(page, "unstable-header")


def test_ranking_criterion_is_selected_and_stored_in_url(page, address, expect):
    riaa = "(318u*s + 1)/((3180u*s + 1)(75u*s + 1))"
    fields = {"dt": "48 kHz", "band": "20 Hz to 20 kHz", "methods": "tustin,matched"}
    page.goto(build_url(address, tf=riaa, **fields))
    expect(locate_ranking_labels(page)).to_have_text(["tustin", "matched"])
    page.select_option("#by", "magnitude")
    expect(locate_ranking_labels(page)).to_have_text(["matched", "tustin"])
    page.wait_for_url(re.compile("by=magnitude"))
    page.reload()
    expect(locate_ranking_labels(page)).to_have_text(["matched", "tustin"])
    save_screenshot(page, "magnitude")
    page.select_option("#example", "sekara-1")
    expect(page.locator("#by")).to_have_value("error")


CMSIS_PROGRAM = """
void program(void)
{
    static lag_state s;
    static float x[32] = {1};
    lag_init(&s);
    lag_process(&s, x, x, 32);
    emit(x, sizeof x);
}
"""


def test_downloaded_cmsis_header_compiles_and_runs(page, address, expect, tmp_path):
    fields = {"methods": "tustin", "c_format": "cmsis-float32", "c_name": "lag"}
    page.goto(build_url(address, tf="1/(s^2 + s + 1)", dt=0.5, **fields))
    page.get_by_role("tab", name="C header").click()
    source = download_text(page, "header") + CMSIS_PROGRAM
    actual = np.frombuffer(run_program(source, "host", tmp_path, cmsis=True), np.float32)
    expected = scipy.signal.lfilter(*scipy.signal.bilinear(1, [1, 1, 1], fs=2), np.eye(32)[0])
    assert actual == pytest.approx(expected, abs=1e-6)
