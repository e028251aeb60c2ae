"""The page in headless Chromium with its network off. Any console error or request fails a test."""

import json
import os
import shutil
from dataclasses import replace

import pytest

from msequip_plugin.output.report import collect, render

webdriver = pytest.importorskip("selenium.webdriver")
waiting = pytest.importorskip("selenium.webdriver.support.wait")

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
DRIVER = shutil.which("chromedriver")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1280,1800",
]
TABS = ("overview", "disputed", "groups", "fit", "settings")

pytestmark = pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs Chromium and its driver")


class Page:
    def __init__(self, driver, folder):
        self.driver, self.folder, self.opened = driver, folder, []

    def open(self, html, tab="overview"):
        path = self.folder / f"{len(self.opened)}.html"
        path.write_text(html, encoding="utf-8")
        self.opened.append(path.as_uri())
        self.driver.get(f"{path.as_uri()}#{tab}")

    def all(self, selector):
        return self.driver.find_elements("css selector", selector)

    def one(self, selector):
        return self.wait(lambda: self.all(selector))[0]

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((n) => n.textContent)"
        return self.driver.execute_script(script, selector)

    def wait(self, condition):
        return waiting.WebDriverWait(self.driver, 60, 0.05).until(lambda _: condition())

    def tab(self, name):
        self.one(f'nav a[href="#{name}"]').click()
        self.one(f'[data-tab="{name}"]:not([hidden])')
        if name == "disputed" and self.all("#psm"):
            self.one("#psm[data-shown]")

    def choose(self, scan):
        search = self.one("#disputed-table input")
        search.clear()
        search.send_keys(f"scan={scan}")
        place = self.texts("#disputed-table td:nth-child(2)").index(str(scan))
        self.all("#disputed-table tbody tr")[place].click()
        self.one(f'#psm[data-shown="{scan}"]')


@pytest.fixture(scope="module")
def driver():
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as chromium:
        chromium.set_network_conditions(offline=True, latency=0, throughput=0)
        yield chromium


@pytest.fixture
def page(driver, tmp_path):
    page = Page(driver, tmp_path)
    yield page
    events = [json.loads(entry["message"])["message"] for entry in driver.get_log("performance")]
    errors = [entry["message"] for entry in driver.get_log("browser") if entry["level"] == "SEVERE"]
    requests = {
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
    }
    assert errors == []
    assert {url for url in requests if not url.startswith(("data:", "chrome:"))} == set(page.opened)


@pytest.fixture(scope="module")
def html(results, evidence):
    return render(results, evidence)


def test_every_tab_draws(page, html):
    page.open(html)
    assert len(page.all('[data-tab="overview"] .js-plotly-plot')) == 6
    page.tab("fit")
    assert len(page.all(".panel .js-plotly-plot")) == 12
    page.tab("groups")
    assert list(dict.fromkeys(page.texts("#group b.cdr"))) == ["CDR1", "CDR2", "CDR3"]
    assert len(page.all("#group-table tbody tr:first-child .cdr")) == 3


def test_a_click_draws_the_mirror_plot(page, html, page_data, evidence, plots_of):
    row = [
        row
        for row in page_data(html)["disputed"]
        if row["verdict"] == "reassigned"
        and (row["ours"] + row["rival"]).isalpha()
        and row["ours"].replace("I", "L") != row["rival"].replace("I", "L")
    ][-1]
    scan = int(row["scan"])
    page.open(html, "disputed")
    page.choose(scan)

    assert page.texts("#psm .ladder") == [row["ours"], row["rival"]]
    assert len(page.all("#psm .ladder span[style]")) == len(row["ours"])
    assert page.texts("#psm .shares > :nth-child(3n+1)")[-2:] == ["Prior", "Log odds"]
    traces = page.driver.execute_script(
        "return [...document.querySelectorAll('.mirror')].map((plot) => plot.data)"
    )
    ours, rival = ({t.get("name"): len(t["x"]) // 3 for t in plot} for plot in traces)
    assert ours["observed"] == rival["observed"] == len(plots_of(evidence)[scan]["steps"])
    assert ours["separating, seen"] > 0
    assert len(page.all("#psm path.js-line")) > 2 * ours["observed"]


def test_another_rival_can_be_chosen_and_zoom_is_shared(page, html, page_data, evidence, plots_of):
    plots = plots_of(evidence)
    listed = [int(row["scan"]) for row in page_data(html)["disputed"] if row["plot"] >= 0]
    page.open(html, "disputed")
    page.choose(next(scan for scan in listed if len(plots[scan]["peptides"]) > 2))
    before = page.texts("#psm .ladder")
    page.one('.choices button[aria-pressed="false"]').click()
    after = page.texts("#psm .ladder")
    assert after[0] == before[0]
    assert after[1] != before[1]
    zoom = """
        const [first, second] = document.querySelectorAll(".mirror");
        return Plotly.relayout(first, {"xaxis.range": [300, 400]})
            .then(() => second.layout.xaxis.range);
    """
    assert page.driver.execute_script(zoom) == [300, 400]


def test_search_filter_sort_and_pages(page, html, page_data):
    rows = page_data(html)["disputed"]
    scans, column = sorted(int(row["scan"]) for row in rows), "#disputed-table td:nth-child(2)"
    page.open(html, "disputed")
    header = page.one("#disputed-table th:nth-child(2) button")
    header.click()
    assert list(map(int, page.texts(column))) == scans[:8]
    page.one('#disputed-table [aria-label="Next page"]').click()
    assert list(map(int, page.texts(column))) == scans[8:16]
    header.click()
    assert list(map(int, page.texts(column))) == scans[::-1][:8]

    page.one('#disputed-table option[value="reassigned"]').click()
    reassigned = [row for row in rows if row["verdict"] == "reassigned"]
    assert page.one("#disputed-table .range").text.endswith(f"of {len(reassigned)}")
    wanted = next(row for row in reassigned if row["ours"].isalpha())
    page.one("#disputed-table input").send_keys(wanted["ours"].lower())
    assert f"{wanted['scan']:.0f}" in page.texts(column)
    assert all(wanted["ours"] in line for line in page.texts("#disputed-table tbody tr"))
    page.one("#disputed-table input").send_keys(" nowhere")
    assert page.texts("#disputed-table tbody tr") == ["Nothing matches."]


def test_hostile_names_stay_text(page, results, evidence):
    name = "</script><a href='#x'>=1+1</a><b>"
    psms = results.psms.assign(run=name, spectrum_id=name)
    psms["mokapot_peptidoform"] = psms["mokapot_peptidoform"] + f"[{name}]"
    summary = results.summary | {"runs": [name, name], "engine": name}
    hostile = replace(results, psms=psms, summary=summary)
    page.open(render(hostile, None))
    page.driver.execute_script(
        "Plotly.Fx.hover(arguments[0], [{curveNumber: 0, pointNumber: 0}])", page.all(".chart")[3]
    )
    assert "</script><a href" in page.one(".hovertext").get_attribute("textContent")
    for tab in TABS:
        page.tab(tab)
    assert name in page.texts("header")[0]
    assert name in page.texts("#disputed-table td")
    assert page.all('a[*|href="#x"]') == []

    scoped = [panel | {"scope": name} for panel in evidence["panels"]]
    page.open(render(results, evidence | {"panels": scoped}))
    for tab in TABS:
        page.tab(tab)
    assert f"run {name}" in page.texts("#panels option")
    page.tab("groups")
    for protein in ("<script>window.hacked=1</script>", "=1+1", "<img/src=x/onerror="):
        page.one("#group-table input").clear()
        page.one("#group-table input").send_keys(protein)
        page.one("#group-table tbody tr").click()
        assert protein in page.one("#group").text
    assert page.all("img, main script") == []
    assert page.driver.execute_script("return window.hacked") is None


def test_a_psm_without_a_plot_says_so(page, results):
    psms = results.psms.copy()
    unscored = psms.index[psms["psm_fdr"].isna()][0]
    psms.loc[unscored, ["mokapot_peptidoform", "mokapot_qvalue"]] = "PEPTIDE", 0.001
    page.open(render(replace(results, psms=psms), None), "disputed")
    assert "not among those stored" in page.one("#psm[data-shown]").text
    page.choose(psms.loc[unscored, "scan"])
    assert "could not score this spectrum: no candidate" in page.one("#psm").text


def test_the_papers_method_on_an_ordinary_database_draws(page, paper):
    analysis, results = paper
    absent = [name for name in results.nanobodies if "cdr" in name or name == "sequence"]
    ordinary = replace(
        results,
        nanobodies=results.nanobodies.assign(**dict.fromkeys(absent, float("nan"))),
        summary=results.summary | {"is_repertoire": False},
    )
    page.open(render(ordinary, collect(analysis, ordinary)))
    for tab in TABS:
        page.tab(tab)
    assert len(page.all("#psm .js-plotly-plot")) == 2
    assert "CDR3" not in page.texts("#group-table th")
    assert ordinary.nanobodies["peptides"][0].split(";")[0] in page.texts("#group")[0]


def test_a_large_report_holds_one_page_of_rows_at_a_time(page, large, evidence):
    page.open(render(large, evidence))
    for tab in TABS:
        page.tab(tab)
    assert len(page.all(".listing tbody tr")) == 20
    assert page.all("#psm .js-plotly-plot")
