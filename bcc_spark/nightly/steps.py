"""The two steps of a night, on the engine that its results need."""

from datetime import date

from bcc_spark.core.job import Job
from bcc_spark.core.spark_defaults import running_session
from bcc_spark.engines.choice import Calls, on_engine
from bcc_spark.io.reading.source import is_table
from bcc_spark.nightly.checking import check
from bcc_spark.nightly.dates import dates_of
from bcc_spark.nightly.running import NightlyJob, Parse
from bcc_spark.nightly.settings import Night, Settings


def _check_catalog(results: str) -> None:
    from bcc_spark.engines.spark.catalog.commit import check_lasting
    from bcc_spark.engines.spark.launch import session

    check_lasting(session(), results)


def take_step(step: str, written: str, day: date, finished_day: date, parse: Parse) -> str:
    """Run the job of a date, or check its result. ``written`` has the settings, as JSON."""
    settings = Settings.of(written)
    if is_table(settings.results) and not running_session():
        _check_catalog(settings.results)
    flags = parse([settings.job, "input", "output", *settings.flags])
    engine_name = "spark" if is_table(settings.results) else flags["engine"]
    job = Job(settings.results, work_dir=flags.get("work_dir"), engine=engine_name)

    def call(calls: Calls) -> str:
        with calls.scratch(job) as engine:
            dates = dates_of(engine, settings.results)
            if step == "check":
                return check(engine, settings, dates, day)
            return NightlyJob(engine, settings, dates, Night(day, finished_day), parse).run()

    return on_engine(job, call)
