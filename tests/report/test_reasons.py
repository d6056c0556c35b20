"""``explain`` and the report say why, by field and in words."""

import pandas as pd

from bcc_spark import cluster_local
from bcc_spark.report.lessons import lessons_of
from scripts.simulation import simulated_answers
from tests.match.sets import ALL, EACH_KIND, ONE, TABLE, run


def family():
    """Fathers and sons, beside people who are listed twice."""
    people = TABLE.drop_duplicates("name")[:120].assign(
        dob=pd.date_range("1950", periods=120, freq="41D")
    )
    sons = people[:30].assign(
        id="son " + people["id"][:30], dob=people["dob"][:30] + pd.Timedelta(days=11_111)
    )
    again = people[30:70].assign(id="again " + people["id"][30:70], phone=None)
    rows = pd.concat([people, sons, again])
    entities = rows[["id"]].assign(entity=rows["id"].str.removeprefix("again "))
    return ONE._replace(pairs=rows, entities=entities)


def test_the_date_that_parts_father_and_son_speaks_against():
    dataset = family()
    result = run(dataset, learn=simulated_answers(dataset))
    explained = result.explain("c1", other="son c1")
    reasons = {reason.field: reason for reason in explained[0].reasons}
    assert not explained[0].together
    assert reasons["dob"].log_odds < -1 and reasons["dob"].finding == "different"
    assert reasons["name"].log_odds > 0 and reasons["name"].finding == "equal"
    assert f"against: dob {reasons['dob'].log_odds:+.2f} (different)" in str(explained)

    lessons = {lesson.field: lesson for lesson in lessons_of(result._with_pairs)}
    assert lessons["dob"].if_different < min(-1, lessons["town"].if_different)
    assert lessons["dob"].in_words in result.report()


def test_a_pair_that_is_only_possible_says_so():
    result = run(family())
    assert "only what is sure is merged" in str(result.explain("c1", other="son c1"))


@EACH_KIND
def test_every_listed_pair_has_reasons_and_every_field_a_lesson(dataset):
    result = run(dataset)
    best = result.pairs.nlargest(1, "probability").iloc[0]
    (pair, *_) = result.explain(best["id_l"])[0].inside.pairs
    assert pair.reasons[0].log_odds > 0
    matching = result.summary.matching
    fields = {lesson.field for lesson in lessons_of(result._with_pairs)}
    assert fields == {*matching["fields"], *matching["links"]}


def test_the_name_of_a_field_stays_text():
    page = cluster_local(TABLE.rename(columns={"town": "<b>town"}), **ALL).report()
    assert "&lt;b&gt;town" in page and "<b>town" not in page
