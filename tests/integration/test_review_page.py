import json
import re
import time

import pandas as pd
import pytest

from bcc_spark import cluster_local, load_local
from bcc_spark.review.sheet import Sheet
from scripts.customers import customers, purchases
from tests.integration.browsing import (
    ARABIC,
    HEBREW,
    HOSTILE,
    LONG,
    NARROW,
    WIDE,
    overflowing,
    press,
    resize,
    review,
    spoken,
    wait,
)

pytestmark = pytest.mark.slow


def test_a_review_by_keyboard(browser, tmp_path):
    made, answers = customers(40), tmp_path / "answers.csv"
    made.pairs.to_csv(pairs := tmp_path / "pairs.csv", index=False)
    made.records.assign(**{"<i>note": " ".join(HOSTILE)}).to_parquet(records := tmp_path / "all")
    arguments = pairs, answers, "--one-table", "--score=score", "--records", records
    with review(browser, *arguments):
        first = press(browser, "", 0)
        assert " ".join(HOSTILE) in first and "<i>note" in first
        assert not browser.find_elements("css selector", "main script, main img, main i")
        assert browser.find_elements("tag name", "mark")
        assert press(browser, "y", 1) != first and press(browser, "u", 0) == first
        last = press(browser, "nys" * 7, 21)
        assert "The last round changed" in browser.find_element("id", "change").text
    assert pd.read_csv(answers)["match"].tolist() == ["no", "yes", "unsure"] * 7
    press(browser, "y", 21)
    assert "The server has ended" in browser.find_element("id", "error").text

    with review(browser, *arguments):
        assert press(browser, "", 21) == last
        resize(browser, NARROW)
        assert not overflowing(browser)
        press(browser, "n" * 86, 107)  # Each Unsure puts the goal off.
        assert f"--learn {answers}" in browser.find_element("id", "command").text


@pytest.fixture
def questions(tmp_path):
    """The arguments of a review. The second is its file of answers."""
    customers(40).pairs.to_csv(pairs := tmp_path / "pairs.csv", index=False)
    return pairs, tmp_path / "answers.csv", "--one-table", "--score=score"


def test_a_stale_tab_is_told_and_shows_the_current_question(browser, questions):
    with review(browser, *questions):
        first = press(browser, "", 0)
        one = browser.current_window_handle
        address = browser.current_url
        browser.switch_to.new_window("tab")
        browser.get(address)
        assert press(browser, "", 0) == first
        current = press(browser, "yn", 2)
        browser.close()
        browser.switch_to.window(one)
        assert press(browser, "n", 2) == current
        assert "not saved" in browser.find_element("id", "error").text
        press(browser, "s", 3)
        assert not browser.find_element("id", "error").is_displayed()
    rows = pd.read_csv(questions[1])
    assert rows["match"].tolist() == ["yes", "no", "unsure"]
    assert {rows["left"][0], rows["right"][0]} <= {*first.split()}
    assert {rows["left"][2], rows["right"][2]} <= {*current.split()}


def test_a_double_click_and_a_held_enter_give_one_answer_each(browser, questions):
    def send(kind, event, **more):
        browser.execute_cdp_cmd(f"Input.dispatch{kind}Event", {"type": event, **more})

    with review(browser, *questions):
        press(browser, "", 0)
        yes = browser.find_element("css selector", "[data-answer=yes]")
        for answered, seconds in enumerate([0.05, 0.45], start=1):  # Each pair has come by then.
            box = browser.execute_script("return arguments[0].getBoundingClientRect()", yes)
            for count in (1, 2):
                click = {
                    "x": box["x"] + 9,
                    "y": box["y"] + 9,
                    "button": "left",
                    "clickCount": count,
                }
                send("Mouse", "mousePressed", **click)
                send("Mouse", "mouseReleased", **click)
                time.sleep(seconds)
            press(browser, "", answered)
        browser.execute_script("arguments[0].focus()", yes)
        enter = {"key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r"}
        for repeat in range(12):
            send("Key", "keyDown", autoRepeat=repeat > 0, **enter)
            time.sleep(0.1)
        send("Key", "keyUp", **enter)
        press(browser, "", 3)
    assert pd.read_csv(questions[1])["match"].tolist() == ["yes"] * 3


def test_from_a_table_through_finish_to_the_report(browser, tmp_path):
    table = customers(60).records.assign(**{"<i>note": " ".join(HOSTILE)})
    table.to_csv(source := tmp_path / "table.csv", index=False)
    flags = "--id=id", "--fields=all", "--output", tmp_path / "out"
    with review(browser, source, tmp_path / "answers.csv", *flags):
        assert all(name in press(browser, "", 0) for name in ("name", "address", "<i>note"))
        press(browser, "ynu", 1)
        finish(browser)
        browser.find_element("link text", "The report").click()
        wait(browser, lambda: browser.find_elements("id", "matched"))
        assert "<i>note" in browser.find_element("id", "matched").text
        assert not browser.find_elements("css selector", "script, img")
        shown = browser.find_element("css selector", "[data-figure=clusters]").text
        tiles = browser.find_element("class name", "tiles")
        assert tiles.value_of_css_property("display") != "block"  # Its style is allowed.
    assert int(shown) == json.loads((tmp_path / "out" / "summary.json").read_text())["clusters"]


def test_a_log_shows_what_two_accounts_share(browser, tmp_path):
    log = purchases()[0]
    log.assign(product=log["product"] + HOSTILE[1]).to_csv(
        source := tmp_path / "log.csv", index=False
    )
    with review(browser, source, tmp_path / "answers.csv", "--id=account", "--links=product"):
        resize(browser, NARROW)
        shown = press(browser, "", 0)
        assert "shared product" in shown and "own product" in shown and HOSTILE[1] in shown
        assert "(used by " in shown and not browser.find_elements("css selector", "main img")
        assert not browser.find_element("id", "finish").is_displayed()
        assert not overflowing(browser)


def text_of(browser, id):
    return browser.find_element("id", id).text


def marks(browser):
    return [element.text for element in browser.find_elements("tag name", "mark")]


def is_in_view(browser, id):
    box = browser.execute_script(
        "return document.getElementById(arguments[0]).getBoundingClientRect()", id
    )
    return 0 <= box["top"] < box["bottom"] <= browser.execute_script("return innerHeight")


@pytest.fixture
def two_tables(tmp_path):
    """All pairs show long, empty and right-to-left fields, in columns that differ by case."""
    ids, arguments = [f"n{n}" for n in range(9)], []
    tables = {
        "shop.csv": {"sku": ids, "name": ARABIC, "street": HEBREW, "notes": LONG, "fax": ""},
        "store.csv": {
            "item": ids,
            "Name": ARABIC.replace("محمد", "محمود"),
            "STREET": HEBREW,
            "Notes": LONG.replace("word7 ", "other ").replace("word390", "last"),
            "Fax": "1",
        },
    }
    for (name, columns), side in zip(tables.items(), ("left", "right")):
        pd.DataFrame(columns).to_csv(tmp_path / name, index=False)
        arguments += [f"--{side}-records", tmp_path / name]
    pairs = pd.DataFrame({"sku": ids, "item": ids, "p": [n / 10 for n in range(1, 10)]})
    pairs.to_csv(source := tmp_path / "pairs.csv", index=False)
    return source, tmp_path / "answers.csv", "--score=p", "--no-one-table", *arguments


def test_fields_of_two_tables_long_empty_and_right_to_left(browser, two_tables):
    with review(browser, *two_tables):
        press(browser, "", 0)
        assert marks(browser) == ["محمد", "محمود", "word7", "word390", "other", "last"]
        told = spoken(browser)
        headers = {name for role, name in told if role == "rowheader"}
        assert headers == {"name (differs)", "street", "notes (differs)", "fax"}
        assert {name.split()[0] for role, name in told if role == "columnheader"} == {
            "Field",
            "shop.csv",
            "store.csv",
        }
        assert {("cell", "empty"), ("button", "Yes"), ("button", "Unsure")} <= told
        cells = browser.find_elements("css selector", "[role=cell]")
        assert [cell.value_of_css_property("direction") for cell in cells[:6]] == ["rtl"] * 4 + [
            "ltr"
        ] * 2
        for width in (WIDE, NARROW):
            resize(browser, width)
            assert not overflowing(browser) and is_in_view(browser, "controls")


@pytest.mark.parametrize("width", [WIDE, NARROW])
def test_each_pair_starts_at_the_top_and_errors_are_in_view(browser, two_tables, width):
    resize(browser, width, 500)
    with review(browser, *two_tables):
        press(browser, "", 0)
        browser.execute_script("scrollTo(0, 400)")
        assert not is_in_view(browser, "title")
        press(browser, "y", 1)
        assert is_in_view(browser, "title")
    for position in (0, 400, 10**5):
        browser.execute_script(f"scrollTo(0, {position})")
        press(browser, "y", 1)
        assert "has ended" in text_of(browser, "error") and is_in_view(browser, "error")


def test_long_values_are_folded_and_rows_without_ids_have_numbers(browser, tmp_path):
    table = customers(40).records.drop(columns="id").assign(notes=LONG, fax="")
    table.to_csv(source := tmp_path / "table.csv", index=False)
    with review(browser, source, tmp_path / "answers.csv", "--fields=name,phone"):
        shown = press(browser, "", 0)
        assert "word399" in shown and "word200" not in shown and "fax" not in shown
        for number in re.findall(r"row (\d+)", shown) or [None]:
            assert table["address"][int(number) - 1] in shown
        browser.find_element("class name", "unfold").click()
        assert "word200" in text_of(browser, "fields")


def test_keys_of_other_layouts_and_the_tab_key(browser, questions):
    from selenium.webdriver import ActionChains, Keys

    #: Russian, Hebrew and Arabic; then German, whose Y and Z have changed places.
    strokes = [
        ("н", "KeyY", 1),
        ("מ", "KeyN", 2),
        ("س", "KeyS", 3),
        ("z", "KeyY", 3),
        ("y", "KeyZ", 4),
    ]
    with review(browser, *questions):
        press(browser, "", 0)
        for key, code, answered in strokes:
            event = {"type": "keyDown", "key": key, "code": code}
            browser.execute_cdp_cmd("Input.dispatchKeyEvent", event)
            press(browser, "", answered)
        ActionChains(browser).send_keys(Keys.TAB, Keys.TAB, Keys.SPACE).perform()
        press(browser, "", 5)
    assert pd.read_csv(questions[1])["match"].tolist() == ["yes", "no", "unsure", "yes", "no"]


def test_unsure_answers_settle_nothing(browser, questions):
    with review(browser, *questions):
        press(browser, "s" * 40, 40)
        assert "too few yes or no" in text_of(browser, "change")
        assert text_of(browser, "count") == "40 of about 140 answers"


def test_the_page_follows_what_other_programs_do_to_its_file(browser, command, questions):
    file = questions[1]
    with review(browser, *questions):
        press(browser, "yn", 2)
        older = file.read_bytes()
        press(browser, "yyy", 5)
        file.write_bytes(older)  # A spreadsheet has had it open all the time.
        browser.execute_script("dispatchEvent(new Event('focus'))")
        wait(browser, lambda: text_of(browser, "count").startswith("2 of"))
        assert "without 3 of the answers" in text_of(browser, "error")

        shown = press(browser, "n", 3)
        command("questions", *questions)
        assert press(browser, "y", 4) != shown and not text_of(browser, "error")
        assert pd.read_csv(file)["pair_key"].is_unique and len(pd.read_csv(file)) >= 23

        file.write_bytes(file.read_bytes().replace(b'"yes"', b'"yse"', 1))
        press(browser, "y", 4)
        assert "yse" in text_of(browser, "error")
        assert "yse" in command("review", *questions, status=2).err
        file.write_bytes(file.read_bytes().replace(b'"yse"', b'"yes"'))
        press(browser, "y", 5)


def test_ids_that_lost_their_zeros_are_refused_unless_exact(browser, command, tmp_path):
    made = customers(40)
    made.pairs.replace({"^c": "00"}, regex=True).to_csv(
        pairs := tmp_path / "pairs.csv", index=False
    )
    made.records.replace({"id": {"^c": ""}}, regex=True).to_csv(
        records := tmp_path / "all.csv", index=False
    )
    pd.read_csv(pairs)[:3].assign(match="yes").to_csv(file := tmp_path / "answers.csv", index=False)
    flags = "--one-table", "--score=score", "--records", records
    assert "import them as text" in command("review", pairs, file, *flags, status=2).err
    with review(browser, pairs, file, *flags, "--exact-ids"):
        press(browser, "", 3)
        said = text_of(browser, "warnings")
        assert "3 answers are about pairs that the input lacks" in said and "--records" in said


def finish(browser):
    browser.find_element("id", "finish").send_keys("\n")
    wait(browser, lambda: browser.find_elements("id", "counts"))


def test_an_audit_and_then_the_doubts_of_a_result(browser, command, tmp_path):
    out, audit, verdicts = tmp_path / "out", tmp_path / "audit.csv", tmp_path / "verdicts.csv"
    table = customers(80).records.replace({"id": {"^c": "10000000000000000"}}, regex=True)
    cluster_local(table, id="id", fields="all", updatable=True, output=out)
    command("questions", out, audit, "--audit", "--count", 30)
    Sheet(str(audit)).save(
        [row | {"id_l": "1E+19", "id_r": "1E+19"} for row in Sheet(str(audit)).rows]
    )
    with review(browser, out, audit, "--audit"):
        assert "name" in press(browser, "y" * 29, 29)
        press(browser, "s", 30)
        assert not browser.find_element("id", "question").is_displayed()
        finish(browser)
        assert "29 answers, 0 unanswered and 1 unsure" in text_of(browser, "audit")

    with review(browser, out, tmp_path / "new.csv", "--audit"):
        shown = press(browser, "", 0)
        state = browser.execute_script(
            "return fetch('state' + location.search).then((r) => r.text())"
        )
        assert "phone" in shown and text_of(browser, "count") == "0 of 200 answers"
        assert not any(word in state for word in ("cluster", "score", "weight", "audit_key"))

    with review(browser, out, verdicts):
        assert "together with" in press(browser, "", 0)
        press(browser, "nyn", 3)
        finish(browser)
    cluster_of, rows = (
        load_local(out).nodes.set_index("id")["cluster_id"],
        pd.read_csv(verdicts, dtype=str),
    )
    assert (rows["id_l"].map(cluster_of) == rows["id_r"].map(cluster_of)).tolist() == [
        False,
        True,
        False,
    ]


def test_space_after_a_click_and_a_key_that_bounces_answer_nothing(browser, questions):
    from selenium.webdriver import ActionChains

    with review(browser, *questions):
        press(browser, "", 0)
        browser.find_element("css selector", "[data-answer=yes]").click()
        press(browser, " ", 1)
        ActionChains(browser, 0).send_keys("n").pause(0.12).send_keys("n").perform()
        press(browser, "", 2)
    assert pd.read_csv(questions[1])["match"].tolist() == ["yes", "no"]


def test_a_tab_that_was_reloaded_on_a_typo_comes_to_life_when_that_is_mended(browser, questions):
    with review(browser, *questions):
        press(browser, "y", 1)
        saved = questions[1].read_text()
        questions[1].write_text(saved.replace("yes", "yse"))
        browser.refresh()
        wait(browser, lambda: "yse" in browser.find_element("id", "error").text)
        questions[1].write_text(saved)
        wait(browser, lambda: not browser.find_element("id", "error").is_displayed())
        press(browser, "n", 2)
