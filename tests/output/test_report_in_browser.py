"""report.html as a browser lays it out, on a desktop and on a phone."""

import shutil

import pytest
from diagnosed import HOSTILE, crowded_analysis

from cls_derivatives import save

#: The page is a file, so the browser needs neither a graphics card nor the network.
OFFLINE = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
#: What a reader would find wrong with the page.
FAULTS = """() => {
    const width = document.documentElement.clientWidth, faults = [];
    if (document.documentElement.scrollWidth > width) faults.push("the page scrolls sideways");
    for (const image of document.images) {
        const shown = image.getBoundingClientRect();
        if (!image.naturalWidth || !image.alt) faults.push("a broken picture");
        if (shown.width < 300 || shown.right > width) faults.push(`a picture of width ${shown.width}`);
    }
    for (const part of document.querySelectorAll("h1, h2, p, li, figcaption, table.facts")) {
        if (part.getBoundingClientRect().right > width || part.scrollWidth > part.clientWidth + 1)
            faults.push(`cut off: ${part.textContent.slice(0, 40)}`);
    }
    for (const table of document.querySelectorAll("table.figures")) {
        const first = table.querySelector("td").getBoundingClientRect();
        if (first.right > width) faults.push(`no figure in sight: ${table.textContent.slice(0, 40)}`);
        if (width > 1000 && table.offsetWidth > table.parentElement.clientWidth) faults.push("scrolls");
    }
    for (const link of document.querySelectorAll("nav a"))
        if (!document.querySelector(link.hash)) faults.push(`a dead link: ${link.hash}`);
    return faults;
}"""


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    installed = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with api.sync_playwright() as driver:
        try:
            # Without one of the system's, Playwright looks for its own.
            launched = driver.chromium.launch(executable_path=installed, args=OFFLINE)
        except api.Error as error:
            if installed:
                raise
            pytest.skip(
                f"no browser: install chromium, or run `playwright install chromium` ({str(error)[:80]})"
            )
        yield launched
        launched.close()


def test_the_report_reads_well_on_a_desktop_and_on_a_phone(browser, tmp_path):
    save(crowded_analysis(), tmp_path)
    address, page, events = (tmp_path / "report.html").as_uri(), browser.new_page(), []
    page.on(
        "request", lambda request: request.url.startswith(("data:", address)) or events.append(request.url)
    )
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.goto(address)
    assert page.locator("img").count() == len(list(tmp_path.glob("*.png")))
    for name in ("pulls", "impacts", "distributions", "bias", "goodness_of_fit", "injection"):
        assert page.locator(f"#{name} img").count() == 1
    assert HOSTILE in page.locator("#pulls").inner_text()

    rest = page.locator("#pulls details")
    assert not rest.locator("table").is_visible()
    rest.locator("summary").click()
    assert rest.locator("table").is_visible()
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    for width in (1280, 375):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(FAULTS) == [], f"at a width of {width}"
    assert events == []
