"""The page in headless Chromium with its network off. Any console error or request fails a test."""

import json
import os
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from msequip_plugin.report import collect, render
from msequip_plugin.results.results import Results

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

    def lineage(self, row):
        """Open a row of the table of lineages, found by its sequence."""
        self.one("#lineage-table input").clear()
        self.one("#lineage-table input").send_keys(row["sequence"])
        place = self.texts("#lineage-table td:first-child").index(str(row["lineage"]))
        self.all("#lineage-table tbody tr")[place].click()
        self.one(f'#lineage[data-shown="{row["lineage"]}"]')

    def pasted(self):
        """What the clipboard holds."""
        script = "return document.body.appendChild(document.createElement('textarea'))"
        box = self.driver.execute_script(script)
        box.send_keys(
            webdriver.Keys.COMMAND if sys.platform == "darwin" else webdriver.Keys.CONTROL, "v"
        )
        return box.get_property("value")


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
    disputed = [
        row
        for row in page_data(html)["disputed"]
        if row["plot"] >= 0
        and row["rival"]
        and row["ours"].replace("I", "L") != row["rival"].replace("I", "L")
    ]
    row = min(disputed, key=lambda row: row["fdr"])  # A foreign spectrum has no ion for ours.
    scan = int(row["scan"])
    page.open(html, "disputed")
    page.choose(scan)

    letters = [re.sub(r"\[.*?\]", "", row[name]) for name in ("ours", "rival")]
    assert [re.sub("[^A-Z]", "", text) for text in page.texts("#psm .ladder")] == letters
    titles = [one.get_attribute("title") for one in page.all("#psm .ladder > span")]
    assert "".join(title.partition(": ")[0] for title in titles) == row["ours"] + row["rival"]
    assert len(page.all("#psm .ladder span[style]")) == len(letters[0])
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
        summary=results.summary | {"is_repertoire": False, "is_clonal": False},
    )
    page.open(render(ordinary, collect(analysis, ordinary)), "")
    assert page.texts("nav a[aria-current]") == ["Overview"]
    assert "lineage" not in page.texts("main")[0].lower()
    for tab in TABS:
        page.tab(tab)
    assert len(page.all("#psm .js-plotly-plot")) == 2
    assert "CDR3" not in page.texts("#group-table th")
    assert ordinary.nanobodies["peptides"][0].split(";")[0] in page.texts("#group")[0]


def test_a_large_report_holds_one_page_of_rows_at_a_time(page, large, evidence):
    page.open(render(large, evidence))
    for tab in ("lineages", *TABS):
        page.tab(tab)
    assert len(page.all(".listing tbody tr")) == 28
    assert page.all("#psm .js-plotly-plot")


def test_a_repertoire_opens_on_its_first_lineage(page, digests, alignments_of):
    results, evidence = digests
    first, aligned = results.lineages.iloc[0], alignments_of(evidence)[0]
    page.open(render(results, evidence), "")
    page.one('#lineage[data-shown="1"]')
    assert page.texts("nav a[aria-current]") == [f"Lineages {len(results.lineages)}"]
    assert page.texts("#lineage-table td:first-child") == list("12345678")
    assert "".join(page.texts(".alignment .first .cells")) == first["sequence"]
    assert list(dict.fromkeys(page.texts(".alignment b.cdr"))) == ["CDR1", "CDR2", "CDR3"]
    assert "".join(page.texts(".alignment .first .cdr")).endswith(first["cdr3"])
    assert page.texts(".alignment:first-child .protease .label") == ["trypsin", "chymotrypsin"]
    bars = {bar.get_attribute("title").split(":")[0] for bar in page.all(".alignment i.span")}
    assert bars == {span[-1] for _, spans in aligned["proteases"] for span in spans}
    runs = results.summary["runs"]
    assert page.texts(".bars > :nth-child(3n+1)") == runs
    assert page.texts(".bars > :nth-child(3n)") == [str(first[f"n_own_psms:{r}"]) for r in runs]
    cdr3s = results.cdr3s[results.cdr3s["lineage"] == 1]
    assert set(page.texts("#lineage .cdr3s .peptide")) == set(cdr3s["cdr3"])


def test_doubtful_residues_are_marked_with_their_rivals_and_a_protease(page, digests):
    results, evidence = digests
    row = results.lineages.loc[results.lineages["next_protease_probability"].idxmax()]
    doubts = re.findall(r"([A-Z])(\d+)", row["doubtful_positions"])
    page.open(render(results, evidence), "lineages")
    page.lineage(row)
    marked = [one.get_attribute("title") for one in page.all(".alignment .first .doubt")]
    assert marked == [f"{letter} at {position}" for letter, position in doubts]
    assert page.texts(".doubts b") == ["".join(doubt) for doubt in doubts]
    assert page.all(".alignment .member:not(.first) .differs.doubt")
    assert page.texts(".advice b") == [row["next_protease"]]


def test_an_amended_sequence_shows_its_peptides_and_can_be_copied(page, digests, monkeypatch):
    monkeypatch.setattr("msequip_plugin.report.lineages._AMENDED_ODDS", 0.1)
    results, evidence = digests
    table = results.lineages
    row = table.loc[(table["amended_probability"] - table["sequence_probability"]).idxmax()]
    page.open(render(results, evidence), "lineages")
    page.lineage(row)
    amended = "".join(page.texts(".alignment .amended .cells"))
    pairs = zip(row["sequence"], amended, strict=True)
    assert "".join(old if new == "·" else new for old, new in pairs) == row["amended_sequence"]
    assert page.all(".alignment i.recovered")
    assert page.texts(".variants tbody tr:first-child td:last-child") == ["yes"]
    assert page.all(".variants mark")

    box = page.all(".sequence")[page.texts(".sequence code").index(row["amended_sequence"])]
    plain, as_fasta = box.find_elements("css selector", "button")
    plain.click()
    assert page.pasted() == row["amended_sequence"]
    as_fasta.click()
    header = f">{row['best_protein']}_amended amendments={row['amendments']}"
    assert page.pasted() == f"{header}\n{row['amended_sequence']}\n"
    page.one(".alignment .first button").click()
    assert page.pasted() == row["sequence"]


def test_hostile_names_stay_text_in_every_lineage(page, digests):
    results, evidence = digests
    page.open(render(results, evidence), "lineages")
    shown = results.lineages.groupby(results.lineages["best_protein"].str[:2]).head(1)
    assert len(shown) > 1
    assert all(
        shown["best_protein"].str.contains(mark).all() for mark in ("<script>", "<img", "=1")
    )
    for row in shown.to_dict("records"):
        page.lineage(row)
        assert row["best_protein"] in page.texts(".sequence b")
        assert page.texts(".alignment .first .name")[0] == row["best_protein"]
    page.tab("settings")
    assert "chymotrypsin in =1+1, <img/src=x/" in page.one('[data-tab="settings"]').text
    assert page.all("img, main script") == []
    assert page.driver.execute_script("return window.hacked") is None


def test_families_of_other_proteins_draw_from_the_tables_alone(page, digests):
    results, _ = digests
    summary = results.summary | {"is_repertoire": False}
    page.open(render(replace(results, cdr3s=results.cdr3s[:0], summary=summary), None), "")
    assert "holds no alignment" in page.one("#lineage[data-shown]").text
    assert results.lineages["sequence"][0] in page.texts(".sequence code")
    assert "CDR" not in page.one("#answer").text + "".join(
        page.texts("#lineage, #lineage-table th")
    )


def test_results_of_format_1_draw_as_they_did(page):
    page.open(render(Results.read(Path(__file__).parents[1] / "stored/format1"), None), "")
    assert page.texts("nav a[aria-current]") == ["Overview"]
    for tab in TABS:
        page.tab(tab)
    assert page.all("#group-table tbody tr")
