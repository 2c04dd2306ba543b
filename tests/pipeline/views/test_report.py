"""The report in a real browser."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from support import riskalloc, synthetic_prices

from riskalloc.models import GaussianCopula, Model, Normal
from riskalloc.pipeline import allocate, report, run

MARKUP = '<script>document.title="run"</script><img src=x>'


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=program, args=quiet)


@pytest.fixture
def opened(browser):
    """Opens run.html offline, and afterwards checks that it loaded nothing and logged nothing."""
    page, events = browser.new_context(offline=True).new_page(), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda found: events.append(found))
    page.on("request", lambda sent: sent.url.startswith(("data:", "file:")) or events.append(sent))

    def open_page():
        page.goto(Path("run.html").resolve().as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    yield open_page
    page.close()
    assert not events


def unfold(page):
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    return page


@pytest.mark.slow
def test_500_assets_can_be_sorted_and_filtered_and_names_stay_text(opened):
    prices = synthetic_prices(500, 260)
    prices.columns = [MARKUP, "$x^$\x1b", *prices.columns[2:]]
    prices.iloc[100:, 0] /= 2
    holdings = pd.DataFrame(
        {"exposure": np.linspace(900, -50, 500), "desk": ["<b>", "=1+1"] * 250}, prices.columns
    )
    allocation = allocate(prices, holdings, group_by="desk", out="run.zarr", tolerance=0.02)
    assert riskalloc("report", "run.zarr").stdout == "Report: run.html\n"
    page = opened()
    assert page.title() == "Risk report: run.zarr"
    assert page.locator("script").count() == 1
    shown = float(page.inner_text(".headline strong").replace(",", ""))
    assert shown == pytest.approx(allocation.total, rel=5e-4)
    assert MARKUP in page.inner_text("#warnings")
    assert page.locator(".status", has_text="Warnings").bounding_box()["y"] < 400

    sheet, frame = page.locator(".sheet", has_text="By position"), allocation.to_frame()
    sheet.locator("summary").click()
    names = sheet.locator("tbody tr:visible td:first-child")
    assert names.count() == 500
    for expected in (frame["contribution"].idxmax(), frame["contribution"].idxmin()):
        sheet.get_by_role("button", name="contribution").click()
        assert names.first.inner_text() == expected
    sheet.get_by_role("searchbox").fill("<SCRIPT")
    assert names.all_inner_texts() == [MARKUP]
    sheet.get_by_role("searchbox").fill("=1+1")
    assert names.count() == 250


@pytest.mark.slow
def test_every_methods_diagnostics_are_shown(opened):
    model = Model({"A": Normal(), "B": Normal(0, 2)}, GaussianCopula([[1, 0.3], [0.3, 1]]))
    asked = {"measure": "es", "level": 0.99, "tolerance": 0.05}
    tables = {method: asked | {"method": method} for method in ("exact", "hmc", "smc")}
    tables["coes"] = asked | {"statistic": {"measure": "es", "level": 0.9}}
    loss = {"family": "quadratic", "alpha": 1}
    tables["fund"] = {"measure": "shortfall", "loss": loss, "threshold": 1, "method": "chebyshev"}
    run({"model": model, "allocate": tables}, out="run.zarr")
    report("run.zarr", "run.html")
    page = opened()
    assert "r hat" not in page.inner_text("main")
    unfold(page)
    for words in (
        "side by side",
        "interpolation error",
        "r hat",
        "stored chains",
        "particles' levels",
        "numpy",
    ):
        assert words in page.inner_text("main")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scenarios", "losses"])
def test_rows_of_losses_have_a_report(opened, kind):
    rows = pd.DataFrame(np.random.default_rng(0).lognormal(size=(2000, 2)), columns=["A", "B"])
    rows.to_parquet("rows.parquet")
    fit = {"margin": "lognormal", "copula": "gaussian"} if kind == "losses" else None
    allocate(**{kind: "rows.parquet"}, fit=fit, out="run.zarr")
    report("run.zarr", "run.html")
    assert ("from 2,000 scenarios" in unfold(opened()).inner_text("main")) == (kind == "scenarios")


@pytest.mark.slow
def test_estimation_error_leads(opened):
    found = allocate(synthetic_prices(), refits=20, draws=8192, out="run.zarr")
    report("run.zarr", "run.html")
    page = opened()
    headline = page.inner_text(".headline")
    assert "estimation error" in headline
    ends = headline.split("90% interval ")[1].split("\n")[0].split(" to ")
    assert [float(end.rstrip("%")) / 100 for end in ends] == pytest.approx(
        found.total_interval, abs=found.total_estimation_se / 10
    )
    headings = page.locator("#section-1 table:has(th) thead").first.inner_text().lower()
    assert headings.index("90% interval") < headings.index("simulation error")


@pytest.mark.slow
def test_the_first_screen_serves_a_committee(opened):
    """From results, which have left no files."""
    prices = synthetic_prices(6).set_axis([MARKUP, *"BCDEF"], axis=1)
    book = pd.DataFrame(
        {"quantity": [9e3, 8e3, 7e3, 6e3, 5e3, -6e3], "desk": list("xxxyy<")}, prices.columns
    )
    limits = [{"allocation": "es", "column": "desk", "label": "x", "limit": 1000}]

    def morning(rows, holdings):
        held = {"holdings": holdings, "group_by": "desk", "limits": limits}
        return run(
            {
                "data": {"prices": prices.iloc[:rows], "currency": "EUR"},
                "portfolio": held,
                "allocate": {"es": {"measure": "es", "level": 0.975, "draws": 8192}},
                "stress": {MARKUP: {"shocks": {"B": -0.1}}},
            }
        )

    old, new = morning(-1, book), morning(None, book.assign(quantity=book["quantity"] * 1.5))
    report(new, "run.html", since=old)
    page = opened()
    page.set_viewport_size({"width": 1280, "height": 720})
    assert page.locator("#warnings").bounding_box()["y"] < 720
    text, value = page.inner_text("header"), 1.5 * book["quantity"] @ prices.iloc[-1]
    for words in (
        str(prices.index[-1].date()),
        "one day",
        f"EUR, {new['es'].total / value:.2%} of value",
        "The average loss in the worst 1 day in 40",
        "▲ Up",
        "1 of 1 breached",
        "Not run",
    ):
        assert words in text
    assert "Trades +" in page.get_attribute(".drivers img", "alt")
    assert page.locator(".lowers span[title]").all_inner_texts() == ["F"]
    assert MARKUP in page.inner_text(".adds")
    assert page.locator("script").count() == 1
    assert page.pdf(format="A4").count(b"/Type /Page\n") in (2, 3, 4)
    page.set_viewport_size({"width": 360, "height": 720})
    assert unfold(page).evaluate("document.documentElement.scrollWidth <= innerWidth")

    report(new, "run.xlsx", since=old)
    summary = pd.read_excel("run.xlsx", header=None, index_col=0)
    assert summary.loc["Limits", 1].iloc[0].startswith("1 of 1 breached")
    assert summary.loc["Trades", 1] == pytest.approx(old["es"].total / 2, rel=0.1)
