"""A dataset's attributes, as the JSON file that a mount shows."""

import hashlib
import json
from contextlib import suppress
from typing import Any

from msgspec import Struct

from backends.bcolz.format import documents
from backends.bcolz.format.documents import Document
from backends.bcolz.format.marker import SHIPPED
from backends.errors import Damaged, Refused
from backends.folder.store import reason_of
from backends.tree import Info, Reader, Tree, join

# Beside the attributes: the text as the user saved it, if ours would be spaced otherwise.
VERBATIM = b".fusefs-attrs"
# Invalid text is kept there too, after a line that says which attributes it has left alone.
_REJECTED = b"fusefs rejected this in place of %s\n"
UNCHANGED = "the attributes stay as they were"
_RECORD_KEYS = {"value", "type", "dtype"}


class Attributes(Struct, frozen=True):
    place: bytes  # of the file that they are in
    info: Info
    stored: Document
    text: bytes | None = None  # None: the file is shown as it is, to be mended
    problem: str | None = None
    values: dict[str, Any] = {}


def attributes_paths(layout: str) -> tuple[bytes, bytes]:
    """Of the attributes and their verbatim copy, inside a dataset's folder."""
    if layout == SHIPPED:
        return b"__attrs__", VERBATIM
    return b"meta/attributes", b"meta/" + VERBATIM


def load_attributes(folder: Tree, base: bytes, layout: str) -> Attributes | None:
    """The attributes of the dataset at `base`, or None if it has no file of them to show."""
    name, verbatim = attributes_paths(layout)
    place = join(base, name)
    info = folder.stat(place)
    if info is None or not info.is_file:
        return None
    try:
        data = documents.read(folder.open(place))
        stored = documents.parse(data, name.decode(), allow_yaml=layout != SHIPPED)
    except (Damaged, PermissionError) as error:
        return Attributes(place, info, Document({}), problem=reason_of(error))
    values = stored.values
    if layout != SHIPPED:
        values = {key: _value(each) for key, each in values.items()}
    text = render_attributes(values)
    with suppress(OSError, Refused):
        saved = folder.open(join(base, verbatim))
        # Another program may have changed the attributes since.
        line = _rejection_line(values)
        if saved.read(0, len(line)) == line:
            text = bytes(saved.read(len(line), documents.MAX_JSON))
            return Attributes(place, info, stored, text, f"{UNCHANGED}, {_fault(text)}", values)
        if (parsed := parse_attributes(saved)) is not None and render_attributes(parsed) == text:
            return Attributes(place, info, stored, documents.read(saved), values=values)
    return Attributes(place, info, stored, text, values=values) if values else None


def rejected(text: bytes, kept: dict[str, Any]) -> bytes:
    """The verbatim copy of a file that could not replace the attributes `kept`."""
    return _rejection_line(kept) + text


def _rejection_line(kept: dict[str, Any]) -> bytes:
    return (
        _REJECTED % hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest().encode()
    )


def _fault(text: bytes) -> str:
    try:
        documents.parse(text, "the file", allow_yaml=False)
    except Damaged as error:
        return f"because {error}"
    return "because the new ones are too large, or nested too deeply"


def fault_of(file: Reader) -> str | None:
    """Why a dataset could not have the file as its attributes."""
    values = parse_attributes(file)
    if values is not None and encode_attributes(values, SHIPPED, Document({})) is not None:
        return None
    return _fault(bytes(file.read(0, documents.MAX_JSON)))


def parse_attributes(file: Reader) -> dict[str, Any] | None:
    """None unless the file is a JSON object that a dataset can hold."""
    if file.size > documents.MAX_JSON:
        return None
    try:
        return documents.parse(documents.read(file), "", allow_yaml=False).values
    except Damaged:
        return None


def render_attributes(values: dict[str, Any]) -> bytes:
    return json.dumps(values, indent=2).encode() + b"\n"


def encode_attributes(values: dict[str, Any], layout: str, old: Document) -> bytes | None:
    """The stored form. None if it would be past the limits for reading it back."""
    if layout == SHIPPED:
        data = Document(values).encode()
    else:
        records = {key: _record(value, old.values.get(key)) for key, value in values.items()}
        data = Document(records, old.is_yaml).encode()
    try:
        documents.parse(data, "")
    except Damaged:
        return None
    return data


def _is_record(stored: Any) -> bool:
    return isinstance(stored, dict) and "value" in stored and stored.keys() <= _RECORD_KEYS


def _value(stored: Any) -> Any:
    return stored["value"] if _is_record(stored) else stored


def _record(value: Any, old: Any) -> Any:
    if _is_record(old) and json.dumps(old["value"]) == json.dumps(value):
        return old
    items = value if isinstance(value, list) else [value]
    record = {"value": value, "type": "array" if isinstance(value, list) else "scalar"}
    kinds = {type(item) for item in items}
    for dtype, fitting in (("bool", {bool}), ("int64", {int}), ("float64", {int, float})):
        if kinds and kinds <= fitting:
            return record | {"dtype": dtype}
    return record
