"""The page of a result, in Chromium."""

import shlex
import shutil

import openpyxl
import pandas as pd
import pytest

from bcc_spark import cluster_local, load_local, update
from tests.browse.test_page import KINDS
from tests.integration.browsing import (
    ARABIC,
    HOSTILE,
    NARROW,
    WIDE,
    overflowing,
    press,
    resize,
    review,
    spoken,
    wait,
)
from tests.match.sets import ALL, TABLE
from tests.support import ROOT

pytestmark = pytest.mark.slow


class User:
    """Somebody who uses the page, and waits for it as a person would."""

    def __init__(self, browser, downloads):
        self.browser, self._downloads = browser, downloads
        behaviour = {"behavior": "allow", "downloadPath": str(downloads)}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def text(self, selector="main"):
        script = "return document.querySelector(arguments[0])?.innerText ?? ''"
        return self.browser.execute_script(script, selector)

    def _arrives(self, action):
        visit = self.browser.execute_script("return window.visit = Math.random()")
        action()
        is_there = "window.visit != arguments[0] && document.readyState == 'complete'"
        script = f"return {is_there} && !document.querySelector('[data-busy]')"
        wait(self.browser, lambda: self.browser.execute_script(script, visit))

    def enter(self, selector, number=0):
        self._arrives(lambda: self.all(selector)[number].send_keys("\n"))

    def go(self, title):
        self._arrives(lambda: self.browser.find_element("link text", title).send_keys("\n"))

    def back(self):
        self._arrives(self.browser.back)

    def type(self, words):
        self._arrives(lambda: self.all("[type=search]")[0].send_keys(words, "\n"))

    def find(self, words):
        self.go("Search")
        self.type(words)
        self.enter("#found a")

    def split(self, *rows):
        for row in rows:
            self.all("[name=ticked]")[row].send_keys(" ")
        self.enter("#split")

    def members(self):
        return {cell.text for cell in self.all("#members tbody th")}

    def download(self, format="CSV"):
        shutil.rmtree(self._downloads, ignore_errors=True)
        self.go("Overview")
        self.browser.find_element("link text", f"Download {format}").send_keys("\n")
        wait(self.browser, lambda: [*self._downloads.glob(f"*.{format.lower()}")])
        (file,) = self._downloads.iterdir()
        return (
            pd.read_csv(file, dtype=str) if format == "CSV" else openpyxl.load_workbook(file).active
        )


@pytest.fixture
def user(browser, tmp_path):
    return User(browser, tmp_path / "downloads")


@pytest.fixture
def out(tmp_path):
    return cluster_local(TABLE, **ALL, updatable=True, output=tmp_path / "out").path


def test_from_the_first_command_of_the_readme_to_a_mended_table(
    browser, user, tmp_path, monkeypatch
):
    readme = (ROOT / "README.md").read_text().splitlines()
    _, _, *arguments = shlex.split(next(line for line in readme if "scripts/run review" in line))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    with review(browser, *arguments):
        press(browser, "ss", 2)
        user.enter("#finish")
        first = user.download()
        assert f"357\nrecords\n\n{len(first)}\nentities" in user.text("#counts")
        assert len(first) == len(load_local("out").merged)

        user.go("Search")
        user.type("meiljo hultu")
        sizes = [cell.text for cell in user.all("[data-label='In its cluster']")]
        user.enter("#found a", sizes.index("6"))
        everyone = user.members()
        assert len(everyone) == 6 and "from c" in user.text(".clean-row")
        user.split(1, 2)
        parted = everyone - user.members()
        assert len(parted) in (2, 4) and len(user.download()) == len(first) + 1
        assert "was split from" in user.text("#changes")

        user.find("c2")
        ours = user.members()
        user.type("Tuluor Fibape")
        user.enter("#found a")
        both = {cell.text for cell in user.all(".case [scope=row]")}
        user.enter("[value=yes]")
        assert user.members() == both > ours and len(user.download()) == len(first)

        for rows in (len(first) + 1, len(first)):
            user.go("Verdicts")
            user.enter("#verdicts button")
            last = user.download()
            assert len(last) == rows
        assert sorted(last["size"]) == sorted(first["size"])
        assert user.download("xlsx").max_row == len(first) + 1


def test_back_the_keyboard_and_a_screen_reader(browser, user, out):
    from selenium.webdriver import ActionChains, Keys

    with review(browser, out):
        user.find("luhusi")
        assert {
            ("heading", "Its records"),
            ("checkbox", "c1"),
            ("columnheader", "phone"),
            ("navigation", "Views"),
        } <= spoken(browser)
        user.back()
        assert user.all("[type=search]")[0].get_attribute("value") == "luhusi" and user.all(
            "#found a"
        )

        user.go("To review")
        first = user.text("#case-1 .group")
        ActionChains(browser).send_keys(Keys.TAB, Keys.ENTER, *[Keys.TAB] * 4).perform()
        assert browser.switch_to.active_element.text == "The same: join"
        user.enter("#case-1 [value=yes]")
        assert user.text("#case-1 .group") != first and "are applied" in user.text("#progress")
        assert browser.switch_to.active_element.get_attribute("id") == "case-1"


def test_two_tabs_and_an_update_meanwhile(browser, user, out):
    with review(browser, out):
        user.find("c21")
        first_tab, address = browser.current_window_handle, browser.current_url
        user.all("[name=ticked]")[1].click()
        browser.switch_to.new_window("tab")
        browser.get(address)
        user.split(2, 3)
        browser.close()
        browser.switch_to.window(first_tab)
        user.enter("#split")
        assert "Nothing was saved" in user.text("#error")
        user.enter("#back")
        assert len(user.members()) == 4

        user.go("Overview")
        new = TABLE[:1].assign(id="new", name="Zacharias Quill", phone="", address="")
        update(out, add=new, output=out, overwrite=True, engine="local")
        browser.execute_script("dispatchEvent(new Event('focus'))")
        wait(browser, lambda: user.text("#counts").startswith("358"))
        user.find("zacharais")
        assert user.members() == {"new"}


@pytest.mark.parametrize("kind", ["two tables", "sources", "a log"])
def test_other_kinds_of_result(browser, user, tmp_path, kind):
    given, options = KINDS[kind]
    result = cluster_local(given, **options, threshold=0.5, updatable=True, output=tmp_path / "out")
    with review(browser, result.path):
        resize(browser, NARROW)
        user.enter(".clean tbody a")
        everyone = user.members()
        assert not overflowing(browser) and ("(used by" in user.text("#members")) == (
            kind == "a log"
        )
        user.split(-1)
        assert user.members() < everyone
        user.go("Verdicts")
        user.enter("#verdicts button")
        assert "cluster_id" in user.download()
    assert load_local(result.path).summary.clusters == result.summary.clusters


def test_records_stay_text_in_every_view_and_in_the_download(browser, user, tmp_path):
    odd = {"<i>html": " ".join(HOSTILE), "formula": "=1+1", "arabic": ARABIC, "long": "x y" * 1667}
    table = TABLE.assign(id=TABLE["id"] + HOSTILE[1], name=HOSTILE[0] + " " + TABLE["name"], **odd)
    options = {"id": "id", "fields": "name,address,phone", "updatable": True}
    with review(browser, cluster_local(table, **options, output=tmp_path / "<b>out").path):

        def check():
            assert not user.all("body :is(script, img, i, svg)") and HOSTILE[0] in user.text()
            for width in (NARROW, WIDE):
                resize(browser, width)
                assert not overflowing(browser)

        user.find(f"{HOSTILE[0]} Mieljo Hulutu")
        assert user.all("[data-label=arabic] div")[0].value_of_css_property("direction") == "rtl"
        assert user.all(".long div")[0].get_attribute("textContent") == odd["long"]
        user.split(1)
        check()
        for step in (
            lambda: user.enter("#outsiders .button"),
            *(
                lambda title=title: user.go(title)
                for title in ("To review", "Verdicts", "Overview", "More rows")
            ),
        ):
            step()
            check()
        user.go("Search")
        user.type(HOSTILE[1])
        check()
        assert user.download().iloc[0][[*odd]].to_dict() == odd | {"formula": "'=1+1"}
        assert [cell.value for cell in user.download("xlsx")[2][5:9]] == [*odd.values()]
