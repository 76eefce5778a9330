"""index.html in headless Chromium."""

import os
import re
import shutil

import published
import pytest
from helpers import ROOT, battery, site

import microgym
from microgym.data.shipped import DOWNLOADED

RESULTS = ROOT / "results"
NAME = '</script><img src=x onerror="document.title=1">&amp; "é'


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        assert not os.environ.get("MICROGYM_NEEDS_BROWSER"), "Chromium was to be installed"
        pytest.skip("needs chromium and chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [
        "headless",
        "disable-gpu",
        "disable-dev-shm-usage",
        "no-first-run",
        "disable-sync",
        "disable-background-networking",
        "disable-component-update",
    ]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # as root, Chromium starts in no other way
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def visit(browser, folder, width=1200):
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get("about:blank")
    browser.get((folder / "index.html").as_uri())


def find(browser, selector):
    return browser.find_elements("css selector", selector)


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((each) => each.textContent)"
    return browser.execute_script(script, selector)


def click(browser, element):
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
    element.click()


@pytest.mark.parametrize(
    ("width", "every"),
    [(360, 9), *(pytest.param(each, 1, marks=pytest.mark.slow) for each in (360, 1200))],
)
def test_every_published_chart_draws_within_the_screen(browser, width, every):
    visit(browser, RESULTS, width)
    browser.set_script_timeout(600)
    faults = browser.execute_script(
        """
        const faults = [], pick = (id, at) => {
          document.getElementById(id).selectedIndex = at;
          document.getElementById(id).dispatchEvent(new Event("change"));
        };
        for (let course = 0; course < document.getElementById("course").length; course++) {
          pick("course", course);
          const count = document.getElementById("policy").length;
          for (let policy = course % arguments[2]; policy < count; policy += arguments[2]) {
            pick("policy", policy);
            const charts = document.getElementById("charts");
            const shown = document.getElementById("course").selectedOptions[0].text;
            const hasNoDispatch = arguments[1].some((name) => shown.startsWith(name));
            if (charts.querySelectorAll("svg").length !== 4 - hasNoDispatch
                || /NaN|undefined|Infinity/.test(charts.innerHTML)
                || document.documentElement.scrollWidth > arguments[0]) {
              faults.push([course, policy]);
            }
          }
        }
        return faults;""",
        width,
        list(DOWNLOADED),
        every,
    )
    assert (faults, browser.get_log("browser")) == ([], [])
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def test_a_cell_opens_its_scenario_and_the_tables_sort_by_value(browser):
    visit(browser, RESULTS)
    rows = published.table("leaderboard").query("scenario == 'islanded' and track == 'main'")
    cell = browser.find_element("xpath", "//details[@class='matrix'][1]//tr[th='mpc']/td[3]/a")
    assert cell.text.startswith(f"{rows.set_index('policy')['score']['mpc']:.1f}")
    click(browser, cell)
    assert texts(browser, ".course:not([hidden]) h2")[0].startswith("islanded")
    assert texts(browser, "#dispatch-title")[0].startswith("mpc on 2020-")
    for is_rising in (True, False):
        click(browser, find(browser, ".course:not([hidden]) thead button")[6])
        names = texts(browser, ".course:not([hidden]) tbody .name")
        values = rows.set_index("policy")["cvar_above_bound"][names].round(3).tolist()
        assert values == sorted(values, reverse=not is_rising)


def test_it_opens_with_the_overall_ranking_and_no_column_is_cut_off_on_a_laptop(browser):
    visit(browser, RESULTS, 1300)
    assert texts(browser, "main h2")[0].startswith("Overall")
    assert texts(browser, ".overall tbody .name") == [*published.table("overall").policy]
    leaders = published.table("overall")[:10]
    assert texts(browser, "#ranking .name") == [*leaders.policy]
    bar, track = (find(browser, selector)[0].rect for selector in (".track i", ".track"))
    assert 100 * bar["width"] / track["width"] == pytest.approx(leaders.score[0], abs=0.3)
    assert find(browser, ".matrix tbody tr")[0].rect["y"] < 800
    hidden = (
        "return [...document.querySelectorAll('.scroll')].map(e => e.scrollWidth - e.clientWidth)"
    )
    assert max(browser.execute_script(hidden)) == 0
    costs = published.table("leaderboard").query("track == 'main'")
    costs = costs.set_index(["scenario", "policy"])["cost"]["community"]
    cell = browser.find_element("xpath", "//details[@class='matrix'][1]//tr[th='idle']/td[2]")
    assert re.fullmatch(rf"−\d,\d+\s\+{costs['idle'] - costs['rule']:,.0f} AUD", cell.text)


def test_names_stay_text_and_a_failed_row_shows_its_reason(browser, tmp_path):
    def failing(_):
        raise ValueError(NAME)

    scenario = site(price=[0.1] * 12 + [0.3] * 12, battery=[battery()])
    market = {"series": scenario["series"] | {"price": {"market_seed": 1}}}
    scenarios = [scenario | market | {"name": NAME, "currency": "<b>"}, scenario]
    with pytest.warns(RuntimeWarning, match="marked failed"):
        microgym.evaluate(
            scenarios, {NAME: "rule", "idle": "idle", "bad": failing}, 1, out=tmp_path
        )
    visit(browser, tmp_path, 360)
    assert (browser.title, find(browser, "img, svg b")) == ("microgym leaderboard", [])
    assert texts(browser, "#course-0 tbody .name") == [NAME, "idle", "bad"]
    assert NAME in texts(browser, "#duel-title")[0]
    assert NAME in texts(browser, ".reason")[0]
    assert (len(find(browser, "#charts svg")), browser.get_log("browser")) == (4, [])
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    click(browser, find(browser, "#course option")[1])  # where the rule is perfect
    assert (texts(browser, "#speed"), browser.get_log("browser")) == (
        ["No policy has a score here."],
        [],
    )
