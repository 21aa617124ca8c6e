"""The one table reader: folders of CSV files, workbooks and DataFrames, against a schema."""

import difflib
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from speso.arrays import Flags, Floats, Id, Indices, frozen
from speso.errors import InputError, listing, suggestion
from speso.io import cells, values
from speso.io.cells import Sheet

Source = str | os.PathLike[str] | Mapping[str, pd.DataFrame | None]
_HEADER_SEARCH_ROWS = 30
_TOTALS = ("total", "totals", "grandtotal", "sum")
_UNIT = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_UNIT_ENDINGS = ("kw", "mw", "gw", "kvar", "mvar", "kva", "mva", "pu", "ohm", "bar", "psi", "kpa")


@dataclass(frozen=True)
class Column:
    """A column's meaning. With a `default`, the column may be absent and its cells empty.

    A number column whose default is NaN leaves the choice to its reader.
    """

    name: str
    kind: Literal["number", "id", "flag"] = "number"
    unit: str = ""
    default: Any = None
    aliases: tuple[str, ...] = ()
    unique: bool = False
    infinite: bool = False
    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None


@dataclass(frozen=True)
class Table:
    """Typed columns that remember where each row came from.

    `others` holds the columns outside the schema, by their headers, if they were asked for.
    """

    source: str
    row_numbers: tuple[int, ...]
    headers: Mapping[str, str]
    columns: Mapping[str, list[Any]]
    others: Mapping[Id, Floats]

    def __len__(self) -> int:
        return len(self.row_numbers)

    def has(self, column: str) -> bool:
        """Whether the user gave this column."""
        return column in self.headers

    def numbers(self, column: str) -> Floats:
        """A number column, read-only."""
        return frozen(self.columns[column])

    def flags(self, column: str) -> Flags:
        """A yes-or-no column, read-only."""
        return frozen(self.columns[column], bool)

    def ids(self, column: str) -> tuple[Id, ...]:
        """An id column."""
        return tuple(self.columns[column])

    def positions(self, column: str, known: Sequence[Id], what: str) -> Indices:
        """Where each id stands in `known`; `what` names one of those, such as "node"."""
        index = {name: position for position, name in enumerate(known)}
        for row, name in enumerate(self.columns[column]):
            if name not in index:
                raise self.error(row, column, f"unknown {what} {name!r}. {suggestion(name, known)}")
        return frozen([index[name] for name in self.columns[column]], np.int64)

    def require(self, holds: Iterable[Any], column: str, problem: str) -> None:
        """Raise `problem` at the first row for which `holds` is false."""
        for row, fine in enumerate(holds):
            if not fine:
                raise self.error(row, column, problem)

    def require_ordered(self, low: str, high: str) -> None:
        """Raise at the first row whose minimum is above its maximum."""
        for row, (least, most) in enumerate(
            zip(self.columns[low], self.columns[high], strict=True)
        ):
            if least > most:
                limit = self.headers.get(high, high)
                raise self.error(row, low, f"the minimum {least:g} is above {limit}, {most:g}")

    def error(self, row: int, column: str, problem: str) -> InputError:
        """An error that names the file, row and column; `row` counts data rows from 0."""
        return cell_error(
            self.source, self.row_numbers[row], self.headers.get(column, column), problem
        )


class Tables:
    """The tables of one case: a folder, a workbook, one CSV file, or DataFrames by name."""

    def __init__(self, source: Source) -> None:
        self._sheets: dict[str, list[Callable[[], Sheet]]] = {}
        self.titles: list[str] = []
        if isinstance(source, Mapping):
            self.source = "The DataFrames"
            for name, frame in source.items():
                if frame is not None:
                    self._add(name, partial(frame_sheet, frame, name))
            return
        path = Path(source).expanduser()
        self.source = str(path)
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        if path.is_dir():
            for file in sorted(path.iterdir()):
                if file.suffix.lower() in cells.TEXT_SUFFIXES and file.is_file():
                    self._add(file.stem, partial(cells.read_csv, file))
                elif file.suffix.lower() in cells.WORKBOOK_SUFFIXES and file.is_file():
                    self._add(file.stem, partial(read_sheet, file))
        elif path.suffix.lower() in cells.WORKBOOK_SUFFIXES:
            for name, sheet in cells.read_workbook(path).items():
                if sheet.rows:
                    self._add(name, partial(lambda read: read, sheet))
        else:
            self._add(path.stem, partial(cells.read_csv, path))

    def _add(self, name: str, read: Callable[[], Sheet]) -> None:
        if not str(name).startswith((".", "~$")):
            self._sheets.setdefault(key(name), []).append(read)
            self.titles.append(str(name))

    def __contains__(self, name: str) -> bool:
        return key(name) in self._sheets

    @property
    def names(self) -> list[str]:
        """The tables' names, in lower case and without spaces or underscores."""
        return list(self._sheets)

    def sheet(self, name: str) -> Sheet:
        """The raw cells of a table, for layouts that have no header row."""
        found = self._sheets.get(key(name), [])
        if not found:
            raise InputError(
                f"{self.source}: no table {name!r}. Found: {listing(self.titles, 20) or 'none'}."
            )
        if len(found) > 1:
            raise InputError(f"{self.source}: more than one table is named {name!r}. Keep one.")
        return found[0]()

    def read(
        self, name: str, schema: Sequence[Column], *, others: bool = False, empty: bool = False
    ) -> Table:
        """Read one table; see `parse_table`."""
        return parse_table(self.sheet(name), schema, others=others, empty=empty)


def read_sheet(source: str | os.PathLike[str] | pd.DataFrame, name: str = "table") -> Sheet:
    """The cells of a lone table: a DataFrame, a CSV file or a workbook of one sheet."""
    if isinstance(source, pd.DataFrame):
        return frame_sheet(source, name)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{name} must be a DataFrame or a path, not {type(source).__name__}.")
    tables = Tables(source)
    return tables.sheet(tables.names[0] if len(tables.names) == 1 else name)


def frame_sheet(frame: pd.DataFrame, name: str) -> Sheet:
    """The cells of a DataFrame. A named index counts as a column; rows count from 1."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} must be a DataFrame, not {type(frame).__name__}.")
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    flat = frame.reset_index(level=levels) if levels else frame
    body = flat.astype(object).where(flat.notna(), "").to_numpy().tolist()
    rows = [(number, [cells.clean(cell) for cell in row]) for number, row in enumerate(body, 1)]
    filled = [row for row in rows if any(cell != "" for cell in row[1])]
    return Sheet(f"DataFrame {name}", [(0, list(flat.columns)), *filled])


def parse_table(
    sheet: Sheet, schema: Sequence[Column], *, others: bool = False, empty: bool = False
) -> Table:
    """Find the header and read the schema's columns.

    With `others`, every further column is read as numbers (a wide table); otherwise further
    columns are ignored. With `empty`, a table without rows is allowed.
    """
    start = _header_row(sheet, schema)
    header = [str(cell) for cell in sheet.rows[start][1]]
    body = sheet.rows[start + 1 :]
    if not body and not empty:
        raise InputError(f"{sheet.source} has a header but no rows.")
    places = _places(sheet, start, schema, wide=others)
    width = max((place + 1 for place, name in enumerate(header) if name), default=0)
    for number, row in body:
        if sheet.delimiter and any(cell != "" for cell in row[width:]):
            raise InputError(
                f"{sheet.source}, row {number}: more cells than the header has names. "
                "Name every column, and quote any cell that holds the separator."
            )

    def column_cells(place: int) -> list[object]:
        return [row[place] if place < len(row) else "" for _, row in body]

    raw = {name: column_cells(place) for name, place in places.items()}
    further = [p for p in range(width) if others and header[p] and p not in places.values()]
    wide = {place: column_cells(place) for place in further}
    numeric = [raw[c.name] for c in schema if c.kind == "number" and c.name in raw]
    mark = values.decimal_mark(
        (cell for column in (*numeric, *wide.values()) for cell in column), sheet.delimiter
    )
    numbers = tuple(number for number, _ in body)
    headers = {name: header[place] for name, place in places.items()}
    read = partial(_read_column, sheet.source, numbers, mark)
    columns = {
        column.name: read(column, headers[column.name], raw[column.name])
        if column.name in raw
        else [column.default] * len(body)
        for column in schema
    }
    extra: dict[Id, Floats] = {}
    for place, column_values in wide.items():
        name = values.to_id(header[place])
        if name in extra:
            raise cell_error(sheet.source, sheet.rows[start][0], name, "the column appears twice")
        extra[name] = frozen(read(Column(header[place]), header[place], column_values))
    table = Table(sheet.source, numbers, headers, columns, extra)
    _refuse_totals(table, [column for column in schema if column.name in raw])
    return table


def key(name: object) -> str:
    """A header or table name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def cell_error(source: str, row: int, column: object, problem: str) -> InputError:
    """An error at one cell."""
    end = "" if problem.endswith((".", "?")) else "."
    return InputError(f"{source}, row {row}, column {column}: {problem}{end}")


def _refuse_totals(table: Table, given: Sequence[Column]) -> None:
    """A last row of sums could pass for one more node or unit; a name alone may be a firm's."""
    amounts = [table.numbers(c.name) for c in given if c.kind == "number"]
    amounts += table.others.values()
    for column in given if len(table) > 1 else ():
        if (
            column.kind == "id"
            and key(table.columns[column.name][-1]) in _TOTALS
            and any(
                np.isclose(each[-1], np.nansum(each[:-1]), rtol=1e-3) and each[-1]
                for each in amounts
            )
        ):
            raise table.error(len(table) - 1, column.name, "this row adds up the others. Delete it")


def _split_unit(header: object) -> tuple[str, str]:
    match = _UNIT.fullmatch(str(header))
    return (key(match[1]), match[2]) if match else (key(header), "")


def _spellings(schema: Sequence[Column]) -> dict[str, Column]:
    return {key(name): column for column in schema for name in (column.name, *column.aliases)}


def _header_row(sheet: Sheet, schema: Sequence[Column]) -> int:
    """The first row that names the most columns; failing that, the first of full width."""
    if not sheet.rows:
        raise InputError(f"{sheet.source} is empty.")
    known = _spellings(schema)
    top = [row for _, row in sheet.rows[:_HEADER_SEARCH_ROWS]]
    named = [len({_split_unit(cell)[0] for cell in row} & known.keys()) for row in top]
    if max(named):
        return named.index(max(named))
    filled = [sum(cell != "" for cell in row) for row in top]
    # Only a lone cell is taken for a title: skipping more could skip the header itself.
    return next((index for index, width in enumerate(filled) if width > 1), 0)


def _places(sheet: Sheet, start: int, schema: Sequence[Column], *, wide: bool) -> dict[str, int]:
    number, header = sheet.rows[start]
    known = _spellings(schema)
    places: dict[str, int] = {}
    strangers: dict[str, object] = {}
    for place, cell in enumerate(header):
        name, unit = _split_unit(cell)
        column = known.get(name)
        if column is None:
            strangers[name] = cell
            continue
        if column.name in places:
            raise cell_error(sheet.source, number, cell, f"{column.name!r} is given twice")
        if unit and column.unit and key(unit) != key(column.unit):
            raise cell_error(sheet.source, number, cell, f"the unit must be {column.unit}")
        places[column.name] = place
    for column in schema:
        if column.name in places:
            continue
        if column.default is None:
            raise InputError(
                f"{sheet.source}, row {number}: no column {column.name!r}. "
                f"Found: {listing(header, 20)}."
            )
        # An optional column under a slightly wrong name would silently take its default.
        wanted = key(column.name)
        near = difflib.get_close_matches(wanted, strangers, n=1, cutoff=0.85)
        if not wide and len(wanted) > 3:
            near += [name for name in strangers if name.removeprefix(wanted) in _UNIT_ENDINGS]
        if near:
            raise cell_error(
                sheet.source,
                number,
                strangers[near[0]],
                f"did you mean {column.name!r}? Rename it to that, or to something unlike it",
            )
    return places


def _read_column(
    source: str, numbers: Sequence[int], mark: str, column: Column, header: str, raw: list[object]
) -> list[Any]:
    result: list[Any] = []
    first_row: dict[object, int] = {}
    for number, cell in zip(numbers, raw, strict=True):
        if cell == "" and column.default is not None:
            result.append(column.default)
            continue
        try:
            value = _read_cell(cell, column, mark)
        except ValueError as error:
            raise cell_error(source, number, header, str(error)) from None
        if column.unique and first_row.setdefault(value, number) != number:
            raise cell_error(
                source, number, header, f"{value!r} is already in row {first_row[value]}"
            )
        result.append(value)
    return result


def _read_cell(cell: object, column: Column, mark: str) -> object:
    if column.kind == "id":
        return values.to_id(cell)
    if column.kind == "flag":
        return values.to_flag(cell)
    number = values.to_number(cell, mark, infinite=column.infinite)
    if column.above is not None and number <= column.above:
        raise ValueError(f"{number:g} must be above {column.above:g}")
    if column.at_least is not None and number < column.at_least:
        raise ValueError(f"{number:g} must be at least {column.at_least:g}")
    if column.at_most is not None and number > column.at_most:
        raise ValueError(f"{number:g} must be at most {column.at_most:g}")
    return number
