"""Turns a CSV file or a workbook, however it was saved, into rows of cells."""

import codecs
import csv
import io
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from speso import options
from speso.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
MAX_SHEET_CELLS = 20_000_000
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, each with the number that an editor shows for it."""

    source: str
    rows: list[tuple[int, list[object]]]
    delimiter: str = ""


def read_bytes(path: Path) -> bytes:
    """Read a file, unless it is over the size limit."""
    try:
        options.within_size(
            f"the size of {path} in bytes",
            path.stat().st_size,
            limit=MAX_FILE_BYTES,
            fix="Check that this is the right file.",
        )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a newline."""
    raw = read_bytes(path)
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, row {line}: a byte that is not text in {encoding}. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not text. Save it as CSV in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    if b"\0" in raw[:200]:
        return "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    # Windows-1252 accepts almost any bytes, so it would garble UTF-8 that has one stray byte.
    return "cp1252" if raw.decode("utf-8", errors="ignore").isascii() else "utf-8"


def read_csv(path: Path) -> Sheet:
    """Read a text table whose cells are separated by commas, semicolons, tabs or bars."""
    text = read_text(path)
    first, _, rest = text.partition("\n")
    if first.lower().startswith("sep=") and len(first) == 5:
        delimiter, text = first[4], "\n" + rest
    else:
        delimiter = _delimiter(text)
    reader = csv.reader(io.StringIO(text + "\n"), delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[int, list[object]]] = []
    line, last_line = 1, text.count("\n")
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\n") and reader.line_num > last_line:
                raise InputError(f"{path}, row {line}: a quotation mark is never closed.")
            if any(cell.strip() for cell in cells):
                rows.append((line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: {error}.") from error
    return Sheet(str(path), rows, delimiter)


def _delimiter(text: str) -> str:
    """Pick the separator that splits the most lines into one width; commas lose a tie."""
    sample = [line for line in text[:1_000_000].split("\n")[:200] if line.strip()]

    def agreement(delimiter: str) -> int:
        try:
            widths = Counter(len(cells) for cells in csv.reader(sample, delimiter=delimiter))
        except csv.Error:
            return 0
        return max((lines for width, lines in widths.items() if width > 1), default=0)

    best = max("\t;|,", key=agreement)
    return best if agreement(best) else ","


def read_workbook(path: Path) -> dict[str, Sheet]:
    """Read every sheet of an Excel workbook, with formulas as last calculated."""
    import openpyxl

    raw = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        options.within_size(
            f"the unpacked size of {path}",
            unpacked,
            limit=2 * MAX_FILE_BYTES,
            fix="Save it as CSV.",
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=calculated)
                for calculated in (True, False)
            )
            return {
                sheet.title: _sheet(f"{path}, sheet {sheet.title}", sheet, formulas[sheet.title])
                for sheet in values.worksheets
            }
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from error


def _sheet(source: str, values: Any, formulas: Any) -> Sheet:
    rows: list[tuple[int, list[object]]] = []
    cells_seen = 0
    # Some programs write wrong dimensions, which would cut the sheet short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for number, (row, typed) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        cells_seen += len(row) + 1
        options.within_size(
            f"the cell count of {source}", cells_seen, limit=MAX_SHEET_CELLS, fix="Save it as CSV."
        )
        # A formula that was never calculated stays text, so that it cannot pass for an empty cell.
        cells = [
            formula if cell is None else cell for cell, formula in zip(row, typed, strict=True)
        ]
        cleaned = [clean(cell) for cell in cells]
        if any(cell != "" for cell in cleaned):
            rows.append((number, cleaned))
    return Sheet(source, rows)


def clean(cell: object) -> object:
    """Trim text, and write a missing cell as empty text."""
    return "" if cell is None else cell.strip() if isinstance(cell, str) else cell
