"""Runs a day's hours on an executor, and keeps the finished ones in a checkpoint."""

import hashlib
import io
import os
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from speso import options
from speso.errors import InputError
from speso.io import saved
from speso.io.writing import write_files
from speso.networks.reserves import ReserveSystem
from speso.parallel import Executor

Hours = int | Iterable[int] | None
File = str | os.PathLike[str] | None
Record = dict[str, Any]
"""One hour's fields of a `Clearing`: numbers, text or arrays."""

MAX_RESULT_CELLS = 100_000_000
MAX_EXTENSIVE_CELLS = 2_000_000
FORMAT, FORMAT_VERSION = "speso-reserves-checkpoint", 1


def chosen_hours(
    system: ReserveSystem, hours: Hours, *, extensive: bool = False
) -> tuple[int, ...]:
    """The hours asked for, in order. Refuses too large a result, or `extensive` program."""
    if not isinstance(system, ReserveSystem):
        raise InputError(f"Give a ReserveSystem from speso.load, not a {type(system).__name__}.")
    if hours is None:
        hours = system.hours
    asked = hours if isinstance(hours, Iterable) and not isinstance(hours, str) else [hours]
    chosen = sorted({options.count("hour", hour, at_most=len(system.hours)) for hour in asked})
    if not chosen:
        raise InputError("Give at least one hour.")
    width = len(system.units) + len(system.farms) + 2 * len(system.buses) + len(system.lines)
    what, size = "scenarios × (units + farms + 2 × buses + lines)", len(system.scenarios) * width
    options.within_size(
        f"hours × {what}", len(chosen) * size, limit=MAX_RESULT_CELLS, fix="Take fewer hours."
    )
    if extensive:
        options.within_size(what, size, limit=MAX_EXTENSIVE_CELLS, fix="Take fewer scenarios.")
    return tuple(chosen)


def run_hours(
    task: Callable[[int], Record],
    hours: tuple[int, ...],
    executor: Executor | None,
    checkpoint: File = None,
    inputs: object = None,
) -> Record:
    """Each field of `task(hour)`, stacked by hour. `inputs` is all else the task depends on."""
    store = None if checkpoint is None else Checkpoint(checkpoint, inputs)
    done = store.open() if store else {}
    todo = [hour for hour in hours if hour not in done]
    for place, record in (executor or Executor()).completed(task, todo, label="hours"):
        done[todo[place]] = record
        if store:
            store.write(done)
    if store:
        store.close()
    return {name: np.array([done[hour][name] for hour in hours]) for name in done[hours[0]]}


class Checkpoint:
    """A NumPy archive of finished hours, which holds a hash of the inputs they belong to.

    In an existing folder the file is named after that hash, and removed once the day is complete.
    """

    def __init__(self, path: str | os.PathLike[str], inputs: object) -> None:
        self._key = hashlib.sha256(saved.dumps(inputs)).hexdigest()
        self._file = Path(path).expanduser()
        self._temporary = self._file.is_dir()
        if self._temporary:
            self._file /= f"checkpoint-{self._key[:16]}.npz"

    def open(self) -> dict[int, Record]:
        """The hours finished so far."""
        if not self._file.exists():
            # A place that cannot be written should fail before any work is done.
            self.write({})
            return {}
        fix = "It was left as it is; name another file, or delete it to start again."
        done: dict[int, Record] = {}
        try:
            with self._file.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                name, version, key = archive["header"].tolist()
                for entry in set(archive.files) - {"header"}:
                    hour, field = entry.split(".")
                    done.setdefault(int(hour), {})[field] = archive[entry]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self._file} is not a readable checkpoint. {fix}") from error
        if (name, version) != (FORMAT, str(FORMAT_VERSION)):
            raise InputError(f"{self._file} is {name} {version}, which speso cannot read. {fix}")
        if key != self._key:
            raise InputError(
                f"{self._file} belongs to other data, options or version of speso. {fix}"
            )
        return done

    def write(self, done: dict[int, Record]) -> None:
        """Replace the file, whole or not at all."""
        entries = {f"{hour}.{name}": value for hour in done for name, value in done[hour].items()}
        content = io.BytesIO()
        np.savez(content, header=[FORMAT, str(FORMAT_VERSION), self._key], **entries)
        write_files({self._file: content.getvalue()})

    def close(self) -> None:
        """Remove a file that the user did not name."""
        if self._temporary:
            self._file.unlink(missing_ok=True)
