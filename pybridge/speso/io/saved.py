"""The saved-result format: versioned JSON that loads back whole, without pickle."""

import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from speso import __version__
from speso.errors import InputError

FORMAT = "speso-result"
FORMAT_VERSION = 1
FILE_NAME = "result.json"

T = TypeVar("T")
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def storable(tag: str) -> Callable[[type[T]], type[T]]:
    """Let a dataclass be saved. Importing `speso.<tag up to its last dot>` must define it.

    The tag and the field names are part of the format: a field added later needs a default.
    """

    def register(cls: type[T]) -> type[T]:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def dumps(result: object) -> bytes:
    """Return the content of a result file."""
    document = {"format": FORMAT, "version": FORMAT_VERSION, "speso": __version__}
    return json.dumps(document | {"result": _encode(result)}, allow_nan=False).encode()


def load_result(path: str | os.PathLike[str]) -> Any:
    """Load what `save` wrote, from its folder or its result.json."""
    file = Path(path).expanduser()
    file = file / FILE_NAME if file.is_dir() else file
    try:
        document = json.loads(file.read_bytes())
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise InputError(f"{file} is not a saved speso result.")
        if document["version"] > FORMAT_VERSION:
            raise InputError(
                f"{file} has format version {document['version']}, and this speso reads up to "
                f"{FORMAT_VERSION}. Upgrade speso."
            )
        return _decode(document["result"])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from error
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ImportError,
        RecursionError,
    ) as error:
        raise InputError(f"{file} is damaged: {error!r}.") from error


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if type(value) in _TAGS:
        stored = {f.name: _encode(getattr(value, f.name)) for f in fields(value) if f.init}
        return {"class": _TAGS[type(value)], "fields": stored}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value))}
    if isinstance(value, Mapping):
        return {"dict": [_encode([name, item]) for name, item in value.items()]}
    if isinstance(value, np.ndarray):
        items = value.ravel().tolist()
        plain = value.dtype.kind in "biuf" and np.isfinite(value).all()
        return {
            "array": items if plain else _encode(items),
            "dtype": str(value.dtype),
            "shape": list(value.shape),
            "writeable": value.flags.writeable,
        }
    if sparse.issparse(value):
        triplets = sparse.coo_array(value)
        parts = _encode([triplets.data, triplets.row, triplets.col])
        return {"sparse": parts, "shape": list(map(int, value.shape)), "layout": value.format}
    return _encode_pandas(value)


def _encode_pandas(value: Any) -> Any:
    if isinstance(value, pd.RangeIndex):
        return {"range": [value.start, value.stop, value.step], "name": _encode(value.name)}
    if isinstance(value, pd.MultiIndex):
        return {"levels": [_encode(value.get_level_values(i)) for i in range(value.nlevels)]}
    if isinstance(value, pd.Index | pd.Series):
        column = {"dtype": str(value.dtype), "name": _encode(value.name)}
        column["labels" if isinstance(value, pd.Index) else "series"] = _encode(value.tolist())
        return column | ({"index": _encode(value.index)} if isinstance(value, pd.Series) else {})
    if isinstance(value, pd.DataFrame):
        columns = [_encode(pd.Series(column.array)) for _, column in value.items()]
        return {"frame": columns, "index": _encode(value.index), "columns": _encode(value.columns)}
    raise TypeError(f"Cannot save a {type(value).__name__}; mark its class as storable.")


def _decode(node: Any) -> Any:
    match node:
        case list():
            return [_decode(item) for item in node]
        case {"float": text}:
            return float(text)
        case {"class": tag, "fields": stored}:
            if tag not in _CLASSES:
                import_module(f"speso.{tag.rpartition('.')[0]}")
            return _CLASSES[tag](**{name: _decode(item) for name, item in stored.items()})
        case {"tuple": items}:
            return tuple(_decode(items))
        case {"dict": pairs}:
            return dict(_decode(pairs))
        case {"array": items, "dtype": dtype, "shape": shape}:
            array = np.array(_decode(items), dtype=dtype).reshape(shape)
            array.flags.writeable = node["writeable"]
            return array
        case {"sparse": parts, "shape": shape, "layout": layout}:
            data, rows, columns = _decode(parts)
            return sparse.coo_array((data, (rows, columns)), shape=tuple(shape)).asformat(layout)
        case dict():
            return _decode_pandas(node)
    return node


def _decode_pandas(node: dict[str, Any]) -> Any:
    match node:
        case {"range": bounds, "name": name}:
            return pd.RangeIndex(*bounds, name=_decode(name))
        case {"levels": levels}:
            return pd.MultiIndex.from_arrays(_decode(levels))
        case {"labels": items, "dtype": dtype, "name": name}:
            return pd.Index(_decode(items), dtype=dtype, name=_decode(name))
        case {"series": items, "dtype": dtype, "name": name, "index": index}:
            return pd.Series(_decode(items), index=_decode(index), dtype=dtype, name=_decode(name))
        case {"frame": columns, "index": index, "columns": names}:
            labels = _decode(index)
            frame = pd.DataFrame(dict(enumerate(_decode(columns))), index=range(len(labels)))
            return frame.set_axis(labels, axis="index").set_axis(_decode(names), axis="columns")
    raise ValueError(f"unknown entry with the keys {list(node)}")
