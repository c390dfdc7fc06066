"""A timestamp has the date that was meant, whichever way its table stores it."""

from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from support import cohort, flat, oe, pandas, reasons, score, validate

import riskspark
from riskspark import RiskSparkError
from riskspark.inputs.time_zones import Instants, standard_zone

ZONES = ["Europe/Copenhagen", "Europe/London", "Asia/Kolkata", "Pacific/Auckland", "America/Sao_Paulo"]
BORN = ["1935-07-01", "1947-06-15", "1961-01-20", "1972-08-03"]
ENTERED = ["2010-01-01", "2012-07-01", "2014-03-30", "2015-10-25"]
PEOPLE = pd.DataFrame({"person_id": list("abcd"), "birth_date": BORN, "entry_date": ENTERED})
AGES = ((pd.to_datetime(ENTERED) - pd.to_datetime(BORN)).days / 365.25).tolist()
DATES = ["birth_date", "entry_date"]


def at_local_time(zone, hours=0.0):
    return PEOPLE.assign(
        **{
            name: (pd.to_datetime(PEOPLE[name]) + pd.Timedelta(hours=hours)).dt.tz_localize(zone)
            for name in DATES
        }
    )


def entry_days(data, **keys):
    """Return each entry's error in days, and the notes. Birth is a constant, so that errors cannot cancel."""
    results = score(data, columns={"birth_date": None}, constants={"birth_date": "1940-02-10"}, **keys)
    ages = pandas(results.scores).sort_values("person_id").entry_age.to_numpy()
    true_days = (pd.to_datetime(ENTERED) - pd.Timestamp("1940-02-10")).days
    return np.rint(ages * 365.25 - true_days).tolist(), " ".join(results.notes)


def stored(people, form, folder):
    in_utc = people.assign(**{name: people[name].dt.tz_convert("UTC") for name in DATES})
    table = pa.Table.from_pandas(people)
    if form == "parquet":
        pq.write_table(table, folder / "people.parquet")
    elif form == "int96":
        pq.write_table(
            table, folder / "people.parquet", use_deprecated_int96_timestamps=True, store_schema=False
        )
    elif form == "delta":
        write_deltalake(folder / "people", in_utc)
    elif form == "csv":
        in_utc.to_csv(folder / "people.csv", index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
    else:
        return {
            "pandas": people,
            "pandas in UTC": in_utc,
            "arrow": table.to_pandas(types_mapper=pd.ArrowDtype),
        }[form]
    return str(next(folder.glob("people*")))


@pytest.mark.parametrize(
    ("zone", "form"),
    [(ZONES[0], form) for form in ("pandas", "pandas in UTC", "arrow", "parquet", "int96", "delta", "csv")]
    + [(zone, form) for zone in ZONES[1:] for form in ("parquet", "int96")],
)
def test_local_midnight_keeps_its_date(zone, form, tmp_path):
    data = stored(at_local_time(zone), form, tmp_path)

    assert entry_days(data, engine="local")[0] == [0, 0, 0, 0]
    assert score(data, engine="local").scores.sort_values("person_id").entry_age.tolist() == pytest.approx(AGES)


def test_objects_with_their_own_offsets_keep_their_dates():
    offsets = [timezone(timedelta(hours=hours)) for hours in (1, 2, 1, 2)]
    days = [
        datetime.fromisoformat(day).replace(tzinfo=zone) for day, zone in zip(ENTERED, offsets, strict=True)
    ]

    in_utc = pd.Series([day.astimezone(UTC) for day in days], dtype=object)

    assert entry_days(PEOPLE.assign(entry_date=days))[0] == [0, 0, 0, 0]
    assert entry_days(PEOPLE.assign(entry_date=in_utc))[0] == [0, 0, 0, 0]


@pytest.mark.parametrize("form", ["pandas in UTC", "int96", "csv"])
def test_times_of_day_without_a_zone_are_noted_and_the_key_settles_them(form, tmp_path):
    data = stored(at_local_time("America/New_York", hours=21.4), form, tmp_path)

    in_utc, notes = entry_days(data, engine="local")
    stated, notes_if_stated = entry_days(data, engine="local", reading={"time_zone": "America/New_York"})

    assert in_utc == [1, 1, 1, 1] and "set time_zone" in notes
    assert stated == [0, 0, 0, 0] and "time_zone" not in notes_if_stated


@pytest.mark.parametrize("hours", [0, 12, 23 + 3599 / 3600])
def test_midnight_noon_and_the_end_of_the_day_in_utc_keep_their_dates(hours):
    assert entry_days(at_local_time("UTC", hours))[0] == [0, 0, 0, 0]


def test_the_key_moves_neither_a_local_time_nor_one_in_a_named_zone(tmp_path):
    naive = PEOPLE.assign(entry_date=pd.to_datetime(ENTERED))
    named = stored(at_local_time("Asia/Tokyo"), "parquet", tmp_path)

    for data in (naive, named):
        assert entry_days(data, engine="local", reading={"time_zone": "-08:00"})[0] == [0, 0, 0, 0]
    with pytest.raises(RiskSparkError, match="no time zone 'Europe/Atlantis'"):
        score(naive, reading={"time_zone": "Europe/Atlantis"})


def instants(*days, zone):
    times = [datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone)) for day in days]
    return pa.array(times, pa.timestamp("us", "UTC"))


def dates_of(column, first_rows, zone="UTC"):
    choice = Instants({0: zone}).choose(0, "entry_date", None, lambda _: [first_rows])
    return choice.in_local_time(column).cast(pa.date32()).cast(pa.string()).to_pylist()


@pytest.mark.parametrize("zone", ZONES[:3])
def test_first_rows_of_one_season_settle_the_rows_of_the_other(zone):
    winter = instants("2015-01-05", "2015-01-06", "9999-12-30", zone=zone)

    assert dates_of(instants("2015-07-01", "2015-12-01", zone=zone), winter) == ["2015-07-01", "2015-12-01"]


def test_a_midnight_keeps_its_date_where_libraries_differ_on_the_zone():
    by_pytz = pa.array(pd.to_datetime(["1930-01-10", "1890-01-10"]).tz_localize("Asia/Tehran"))
    by_zoneinfo = instants("2045-07-01", zone="Europe/Copenhagen")

    assert dates_of(by_pytz, None, "Asia/Tehran") == ["1930-01-10", "1890-01-10"]
    assert dates_of(by_zoneinfo, None, "Europe/Copenhagen") == ["2045-07-01"]


def test_javas_names_of_zones_are_known():
    names = ["GMT+1", "UTC-05:30", "Z", "Etc/UTC", "+00:00", "Asia/Tokyo", "Nowhere"]

    assert list(map(standard_zone, names)) == ["+01:00", "-05:30", "UTC", "UTC", "UTC", "Asia/Tokyo", None]


def test_int96_holds_the_last_and_the_first_of_all_dates(tmp_path):
    days = [[datetime(2015, 1, 1), datetime(1, 1, 1), datetime(1385, 1, 1)], [datetime(9999, 12, 31)] * 3]
    entry, exit_ = (pa.array(column, pa.timestamp("us")) for column in days)
    table = pa.Table.from_pandas(cohort(event=[0, 0, 0])).append_column("entry_date", entry)
    pq.write_table(
        table.append_column("exit_date", exit_), tmp_path / "a.parquet", use_deprecated_int96_timestamps=True
    )

    results = validate(str(tmp_path / "a.parquet"), end_of_follow_up="2021-01-01", engine="local")

    assert oe(results).expected.item() == pytest.approx(0.06)
    assert sorted(reasons(results)) == ["2", "3"]


@pytest.fixture
def session_zone(spark):
    yield lambda zone: spark.conf.set("spark.sql.session.timeZone", zone)
    spark.conf.set("spark.sql.session.timeZone", "UTC")


@pytest.mark.spark
def test_score_and_risk_column_agree_under_any_session_zone(spark, session_zone, tmp_path):
    def frame_of(people):
        seconds = people.assign(entry_date=people.entry_date.map(lambda time: int(time.timestamp())))
        frame = spark.createDataFrame(seconds.assign(birth_date=BORN))
        return frame.withColumn("entry_date", frame.entry_date.cast("timestamp")).coalesce(1)

    for session, people in [
        ("GMT+10", at_local_time("Australia/Brisbane", hours=7.3)),
        ("America/New_York", at_local_time(UTC)),
        ("America/New_York", at_local_time("Europe/Copenhagen")),
    ]:
        session_zone(session)
        frame = frame_of(people)
        column = frame.select(riskspark.risk_column(frame, flat()).alias("risks")).select("risks.entry_age")

        assert [row.entry_age for row in column.collect()] == pytest.approx(AGES)
        assert pandas(score(frame).scores).sort_values("person_id").entry_age.tolist() == pytest.approx(AGES)

    named = stored(at_local_time("Asia/Tokyo", hours=7.3), "parquet", tmp_path)
    assert entry_days(named, engine="spark")[0] == [0, 0, 0, 0]


@pytest.mark.spark
def test_sparks_intervals_are_read_in_their_own_units(spark):
    frame = spark.sql(
        "select 1 person_id, interval '50-6' year to month entry_age, interval '1461' day follow_up, "
        "make_interval(1, 0, 0, 365, 6) rr"
    )
    model = flat(competing=None, relative_risk="rr")
    risk = 1 - np.exp(-0.01 * 2 * 4)

    scores = pandas(
        score(frame, model, horizons="exit", units={"entry_age": "months", "follow_up": "days"}).scores
    )
    (row,) = (
        frame.select(riskspark.risk_column(frame, model, "exit").alias("risks")).select("risks.*").collect()
    )

    assert (scores.entry_age.item(), scores.absolute_risk.item()) == pytest.approx((50.5, risk))
    assert (row.entry_age, row.absolute_risk) == pytest.approx((50.5, risk))
