"""A report in headless Chromium."""

from xml.etree import ElementTree

import pytest
from browsers import chromium
from playwright.sync_api import expect
from systems import bid, feeders

from flexrelay.study import report, run

NAMES = ["<script>", "</pre></script><img src=x onerror=alert(1)>"]


@pytest.fixture
def page():
    with chromium() as browser:
        yield browser.new_page()


def test_the_page_works_offline_and_keeps_names_as_text(page, tmp_path, launcher):
    bids = [bid(name, "dso", "end", "up", 1, 10) for name in NAMES]
    bids += [bid(f"reserve-{i}", "tso", "t", "up", 1, 100 + i) for i in range(18)]
    result = run(feeders(5, bids).write(tmp_path / "case"), "exact", launcher=launcher)
    address = report(result.folder).as_uri()
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: complaints.append(what))
    page.goto(address)

    expect(page.locator("#verdict")).to_contain_text("Safe, at a total cost of 323.00 €")
    page.wait_for_selector(".map.drawn")
    # The page's own, and the plotting library that it has unpacked.
    expect(page.locator("script:not([type='application/gzip'])")).to_have_count(2)
    expect(page.locator("img")).to_have_count(0)

    names = page.locator('[data-name="bids"] tbody tr:visible td:first-child')
    expect(names).to_have_count(20)
    page.get_by_label("Filter bids").fill("script>")
    expect(names).to_have_text(NAMES)

    content = page.locator("pre", has_text='"name":"<script>"')
    expect(content).to_be_hidden()
    number = content.locator("..").get_attribute("id").removeprefix("message-")
    page.locator(f"#arrow-{number}").click()
    expect(content).to_be_visible()

    with page.expect_download() as saving:
        page.locator('[data-name="supply-curves"] button').click()
    saved = ElementTree.parse(saving.value.path()).getroot()
    assert "interface flow (MW)" in "".join(saved.itertext())

    assert not complaints
    assert requests == [address]
