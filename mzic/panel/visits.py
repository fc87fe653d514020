"""A log of visits, a calendar and a list of subjects, joined into `Data`."""

import numpy as np
import pandas as pd

from mzic.arrays import Bools, Ints
from mzic.errors import DataError, counted, listing
from mzic.io.dates import times
from mzic.io.frame import Frame, refuse_missing, tally
from mzic.io.keys import Keys, keys, match
from mzic.panel.aligned import Columns
from mzic.panel.calendar import read_calendar
from mzic.panel.covariates import covariates
from mzic.panel.data import Data, Records
from mzic.panel.grid import MOST_PERIODS, Grid
from mzic.panel.outcomes import line_items, wide
from mzic.panel.roster import Names, Roster, derived, listed
from mzic.panel.subjects import doubts

MANY_SHARE, MANY_VISITS = 0.1, 5
"""From this share and number of visits on, sums of several trips change what a visit is."""


def from_log(log: Frame, calendar: Frame, subjects: Frame | None, names: Names) -> tuple[Data, list[str]]:
    """The data, and those of its notes that deserve a warning."""
    notes = [note for frame in (log, calendar, subjects) if frame for note in frame.notes]
    alarms = [alarm for frame in (log, calendar, subjects) if frame for alarm in frame.alarms]
    subject, time = log.need(names.subject, "subject"), log.need(names.time, "time")
    if names.category is None or names.amount is None:
        measured = [log.need(name, "outcomes") for name in names.outcomes]
    else:
        measured = [log.need(names.category, "category"), log.need(names.amount, "amount")]
    own = [subject, time, *measured]
    log.refuse_twice(own)

    clock = calendar.need(names.time, "time")
    region, personal = _region_column(calendar, subjects or log, names, notes)
    dates = read_calendar(calendar, clock, region, personal, notes, lambda: times(log, time).dated)
    periods = _periods(log, time, dates.grid, notes)
    ids = keys(log, subject)
    regional = None if personal or region is None else names.region
    if subjects is None:
        roster, visitor = derived(log, ids, np.flatnonzero(periods < len(dates.grid)), own, dates, regional, notes)
        alarms += doubts(log, ids)
    else:
        roster = listed(subjects, dates, names, regional, notes)
        visitor = match(ids, roster.labels, notes)

    regions, home, places = dates.regions.labels, roster.home, dates.regions.codes
    if personal:
        regions, home = roster.labels, np.arange(len(roster.labels))
        places = match(dates.regions, regions, notes)
        if others := int(np.count_nonzero(places < 0)):
            notes.append(f"Left out {counted(others, 'calendar row')} of subjects who are not in the study.")
    cells = dates.order(places, regions, "subject" if personal else "region")

    rows = _counting(log, ids, visitor, periods, roster, dates.grid, notes, alarms)
    rows = rows[np.argsort(visitor[rows] * (2 * MOST_PERIODS + 1) + periods[rows], kind="stable")]
    visitor, periods = visitor[rows], periods[rows]
    first = np.append(True, (visitor[1:] != visitor[:-1]) | (periods[1:] != periods[:-1]))
    visit = np.cumsum(first) - 1
    if not first.all():
        sizes = np.bincount(visit)
        summed = counted(int(sizes[sizes > 1].sum()), "row")
        notes.append(f"Summed {summed} that share a subject and a period into {tally(sizes > 1, 'visit')}.")
        # The items of one trip share its time, while each row of a wide log is a trip.
        trips = rows if names.category is None else log.column(time).factorize()[0][rows]
        _note_trips(trips, first, periods, notes)
        if log.parts and (spread := _vary(log.part_of(rows), first)).any():
            notes.append(
                f"The rows of {tally(spread, 'visit')} come from several files, first "
                f"{log.locate(rows[visit == np.argmax(spread)])}. If the files overlap, those amounts count twice."
            )
    if names.outcomes:
        outcomes = wide(log, names.outcomes, rows, visit)
    else:
        outcomes = line_items(log, measured[0], measured[1], names.groups, rows, visit, notes)
    others_in_log = log.take(rows, without=own)
    if regional and subjects and (column := others_in_log.find(regional)):
        _note_away(others_in_log, column, regions, home[visitor], notes)

    user_keys = {"subject": names.subject, "time": names.time}
    if region is not None:
        user_keys["region"] = regional or names.subject
    data = Data(
        categories=outcomes.categories,
        subjects=roster.labels,
        regions=regions,
        periods=dates.grid.labels,
        keys=user_keys,
        home=home,
        entry=roster.entry,
        exit=roster.exit,
        visitor=visitor[first],
        visited=periods[first],
        outcomes=outcomes.amounts,
        negative=outcomes.negative,
        calendar=covariates(calendar.take(cells, without=(clock, region)), notes),
        listed=np.ones(len(cells), bool),
        baseline=roster.baseline,
        log=Records(visitor, periods, Columns(others_in_log)) if others_in_log.columns else None,
        records=None,
        weights=None,
        notes=(*notes, *alarms),
    )
    return data, alarms


def _region_column(calendar: Frame, people: Frame, names: Names, notes: list[str]) -> tuple[str | None, bool]:
    """The calendar's column of regions, if any, and whether it holds subjects."""
    if names.region == names.subject:
        return calendar.need(names.subject, "region"), True
    if region := calendar.find(names.region):
        return region, False
    if names.region != "region" and not people.find(names.region):
        calendar.need(names.region, "region")
    if subject := calendar.find(names.subject):
        return subject, True
    if people.find(names.region):
        notes.append(
            f"The calendar has no column {names.region!r}, so it applies to everyone as one region, and that "
            f"column of the {people.title} is an ordinary covariate."
        )
    return None, False


def _periods(log: Frame, time: str, grid: Grid, notes: list[str]) -> Ints:
    periods, missing = grid.read(log, time, notes)
    refuse_missing(log, time, missing)
    if (ancient := periods < -MOST_PERIODS).any():
        raise DataError(
            f"Column {time!r} is more than {MOST_PERIODS:,} periods before the calendar in "
            f"{log.locate(ancient)}. Correct those times, or remove the rows."
        )
    if not ((periods >= 0) & (periods < len(grid))).any():
        raise DataError(
            f"No time in column {time!r} of {log.label} is within the calendar, which runs from "
            f"{grid.show(grid.starts[0])} to {grid.show(grid.starts[-1] - 1)}. Check both tables' times."
        )
    return periods


def _counting(
    log: Frame, ids: Keys, visitor: Ints, periods: Ints, roster: Roster, grid: Grid, notes: list[str], alarms: list[str]
) -> Ints:
    """The rows that are visits or history. The others are counted."""
    late = periods >= len(grid)
    unlisted = (visitor < 0) & ~late
    outside = (periods >= 0) & ~late & ~unlisted
    outside &= (periods < roster.entry[visitor]) | (periods >= roster.exit[visitor])
    kept = ~(late | unlisted | outside)
    early = int(np.count_nonzero(kept & (periods < 0)))
    if early == np.count_nonzero(kept):
        raise DataError(
            f"No row of {log.label} belongs to a listed subject at a time when they were at risk. The visits "
            f"have ids such as {ids.show(ids.codes)}, and the subjects have "
            f"{listing(map(repr, roster.labels[:6].tolist()))}. Check the ids, and any entry and exit times."
        )
    if early:
        notes.append(f"Used {counted(early, 'row')} of the visits from before the calendar as history only.")
    if late.any():
        notes.append(f"Left out {tally(late, 'row')} of the visits from after the calendar.")
    for rows, why, remedy in (
        (unlisted, "by subjects who are not listed", "Add them to the subjects if they belong in the study."),
        (outside, "outside the subject's entry and exit", "Check those times."),
    ):
        if rows.any():
            alarms.append(f"Left out {tally(rows, 'row')} of the visits {why} ({log.locate(rows)}). {remedy}")
    return np.flatnonzero(kept)


def _vary(values: Ints, first: Bools) -> Bools:
    """For each visit, whether its rows differ in `values`. `first` marks the row at which each starts."""
    starts = np.flatnonzero(first)
    return np.minimum.reduceat(values, starts) < np.maximum.reduceat(values, starts)


def _note_trips(trips: Ints, first: Bools, periods: Ints, notes: list[str]) -> None:
    """`trips` tells the rows' trips apart."""
    several = _vary(trips, first)[periods[first] >= 0]
    if several.sum() >= max(MANY_VISITS, MANY_SHARE * len(several)):
        notes.append(
            f"{several.mean():.0%} of the visits ({several.sum():,} of {len(several):,}) are sums of several trips, "
            'so "per visit" means per period with a visit. An effect on it includes any change in the number of '
            "trips within such a period."
        )


def _note_away(log: Frame, column: str, regions: pd.Index, home: Ints, notes: list[str]) -> None:
    try:
        given = np.flatnonzero(log.texts(column)[0] >= 0)
        places = match(keys(log.take(given), column), regions, []) if given.size else given
    except DataError:
        return  # The subjects table has the last word, so this column may hold anything.
    if away := int(np.count_nonzero(places != home[given])):
        found = f"In {counted(away, 'row')} of the visits, {column!r} is not the subject's region."
        notes.append(f"{found} The region in the subjects table is used.")
