"""The data of a study, checked and put in order."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import pandas as pd
import pyarrow as pa
from attrs import evolve

from mzic.errors import DataError, MzicWarning, counted, listing
from mzic.io.frame import Frame, ReadOptions, spell
from mzic.io.headers import Wanted
from mzic.io.sources import is_dask, load
from mzic.memory import give_back
from mzic.panel.data import Data
from mzic.panel.outcomes import outcome_names
from mzic.panel.periods import from_periods
from mzic.panel.picking import groups_of
from mzic.panel.roster import Names
from mzic.panel.splitting import VISITS, shards_of
from mzic.panel.visits import from_log


class Panel:
    """Who visited when, what each visit amounted to, and what held in each region and period.

    A table is a pandas, polars or Arrow frame, or the path of a CSV, TSV, Parquet, Feather, Excel, Stata,
    SPSS or SAS file. Several files make one table as a list, or as a pattern such as "exports/*.csv".
    If `visits` is a Dask DataFrame and a Dask client is open, the visits stay on its workers.
    A table is never changed, and later changes to it do not reach the panel.

    Args:
        visits: A log, in any order. Rows of one subject in one period are summed. Rows before the
            calendar are history only; rows after it are counted and ignored.
        calendar: One row per region and period, with the treatment and regional covariates. It sets the
            window and the grid. Without a region column it is per subject if it has the subject column,
            and otherwise there is one region.
        subjects: One row per subject at risk, visitor or not, with their region and baseline covariates.
            If omitted, it is derived from `visits`.
        subject, time, region: The key columns, named alike in every table.
        outcomes: The columns of a wide log, one per category. Beside `category`, the categories to keep, or a
            mapping from each outcome's name to the categories that it sums.
        category, amount: The columns of a log of line items.
        entry, exit: Columns of `subjects` with the first and last time at risk.
        dayfirst: Whether 03/04/2020 is 3 April, where no other date in the column shows it.
        decimal: "." or ",": the decimal mark, where a column has only numbers such as 1,234.
        encoding: The code page of text files that are not Unicode, such as "cp1251".
        timezone: The zone whose days are the periods, for timestamps that carry a zone.
        sheet: The sheet to read where several in a workbook would do, or a mapping from "visits",
            "calendar" and "subjects" to sheets.
    """

    _data: Data

    def __init__(
        self,
        visits: Any,
        calendar: Any,
        subjects: Any = None,
        *,
        subject: str = "subject",
        time: str = "time",
        region: str = "region",
        outcomes: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
        category: str | None = None,
        amount: str | None = None,
        entry: str | None = None,
        exit: str | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        timezone: str | None = None,
        sheet: str | Mapping[str, str] | None = None,
    ) -> None:
        options = _checked(ReadOptions(dayfirst, decimal, encoding, timezone, sheet))
        if (category is None) != (amount is None) or (category is None and outcomes is None):
            raise DataError(
                "Say where the visits' amounts are: either `outcomes`, with one column per category, "
                "or both `category` and `amount`, for line items."
            )
        if subjects is None and (entry or exit):
            raise DataError("`entry` and `exit` name columns of the subjects table. Give one, or leave them out.")
        columns = () if outcomes is None or category is not None else outcome_names(outcomes)
        groups = None if outcomes is None or category is None else groups_of(outcomes)
        names = Names(subject, time, region, columns, category, amount, entry, exit, groups)
        log = Wanted("visits", _given(subject, time, region, category), columns or _given(amount), (time,), subject)
        dates = Wanted("calendar", _given(time, region, subject), (), (time,), subject)
        people = Wanted("subjects", _given(subject, region, entry, exit), (), _given(entry, exit), subject)
        cluster = _cluster_of(visits)
        own = None if cluster else load(visits, log, options)
        others = load(calendar, dates, options), None if subjects is None else load(subjects, people, options)
        if own:
            self._data = _finish(*from_log(own, *others, names), own, *others)
        else:
            from mzic.panel.partitions import Partitions
            from mzic.panel.remote_log import from_partitions

            partitions = Partitions.of(visits, cluster, log, options)
            self._data = _finish(*from_partitions(partitions, *others, names), *others)
        del own, others
        _release(self._data)

    @classmethod
    def from_periods(
        cls,
        table: Any,
        *,
        subject: str,
        outcomes: str | Sequence[str],
        time: str | None = None,
        visited: str | None = None,
        region: str | None = None,
        weights: str | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        timezone: str | None = None,
        sheet: str | Mapping[str, str] | None = None,
    ) -> Self:
        """A panel from one row per subject and period at risk, as in health records.

        Args:
            table: A frame or files. A period without a row is one in which the subject is not at risk.
            subject, outcomes: The column of ids, and one column per category.
            time: The column of periods. Without it there is one period.
            visited: A true/false column. Without it, a row is a visit if its outcomes are present.
            region: The column of regions, if treatment is regional. Without it, treatment is per subject.
            weights: A column of sampling or censoring weights.
            dayfirst, decimal, encoding, timezone, sheet: As for `Panel`.
        """
        options = _checked(ReadOptions(dayfirst, decimal, encoding, timezone, sheet))
        columns = outcome_names(outcomes)
        roles = {"subject": subject, "time": time, "visited": visited, "region": region, "weights": weights}
        wanted = Wanted("table", _given(subject, time, region), columns, _given(time, visited, weights), subject)
        frame = load(table, wanted, options)
        panel = cls.__new__(cls)
        named = {role: name for role, name in roles.items() if name is not None}
        panel._data = _finish(*from_periods(frame, named, columns), frame)
        del frame
        _release(panel._data)
        return panel

    @property
    def categories(self) -> tuple[str, ...]:
        """The outcome categories, in the order of every result."""
        return self._data.categories

    @property
    def notes(self) -> tuple[str, ...]:
        """What was summed, left out or assumed in reading the tables, with counts."""
        return self._data.notes

    def __repr__(self) -> str:
        data = self._data
        visits = shards_of(data, None).sum(lambda part: int((part.visited >= 0).sum()))
        lines = [
            f"Panel of {counted(len(data.subjects), 'subject')} in {counted(len(data.regions), 'region')}, "
            f"with {counted(visits, 'visit')} in "
            f"{counted(len(data.periods), 'period')} ({spell(data.periods[0])} to {spell(data.periods[-1])})",
            f"  categories: {listing(data.categories, 12)}",
        ]
        own = {"subject-period": data.records.table} if data.records else {"subject": data.baseline}
        tables = {"calendar": data.calendar, **own}
        lines += [f"  {kind} columns: {listing(table.names, 12)}" for kind, table in tables.items() if table.names]
        return "\n".join(lines + [f"  note: {note}" for note in data.notes])


def data_of(panel: Panel) -> Data:
    """For the package's own use."""
    return panel._data


def _cluster_of(visits: Any) -> Any:
    """Where a Dask DataFrame is to stay. Without an open client it is read into memory like any other table."""
    if not is_dask(visits) or "distributed" not in sys.modules:
        return None
    from distributed import default_client

    from mzic.remote import Cluster

    with suppress(ValueError):
        return Cluster(client=default_client())
    return None


def _given(*names: str | None) -> tuple[str, ...]:
    return tuple(name for name in names if name is not None)


def _checked(options: ReadOptions) -> ReadOptions:
    if options.dayfirst not in (None, True, False):
        raise DataError(f"The `dayfirst` option is {options.dayfirst!r}. Set it to true or false.")
    if options.decimal not in (None, ".", ","):
        raise DataError(f"The `decimal` option is {options.decimal!r}. Set it to '.' or ','.")
    try:
        "a".encode(options.encoding or "utf-8")
    except (LookupError, TypeError, ValueError):
        raise DataError(
            f"The `encoding` option is {options.encoding!r}, which is unknown. Use a name such as 'cp1252'."
        ) from None
    try:
        if options.timezone is not None:
            pd.Timestamp(0, tz=options.timezone)
    except (LookupError, TypeError, ValueError, OSError):
        raise DataError(
            f"The `timezone` option is {options.timezone!r}, which is unknown. Use a name such as 'Europe/Rome'."
        ) from None
    return options


def _finish(data: Data, alarms: list[str], *frames: Frame | None) -> Data:
    for alarm in alarms:
        warnings.warn(alarm, MzicWarning, stacklevel=3)
    return evolve(data, files=tuple(path for frame in frames if frame for path in frame.paths))


def _release(data: Data) -> None:
    """The readers keep freed memory for themselves, and after a large file that is as much as the panel holds."""
    pa.default_memory_pool().release_unused()
    if len(data.visitor) > VISITS:
        give_back()
