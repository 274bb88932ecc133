"""A dataset's small text files, in JSON or YAML. Reading one never builds anything but data."""

import json
import re
from typing import Any

from msgspec import Struct

from backends.errors import Damaged
from backends.tree import Reader

MAX_JSON = 16 << 20
MAX_YAML = 256 << 10  # its parser is a hundred times slower
MAX_DEPTH = 64


class Document(Struct, frozen=True):
    values: dict[str, Any]
    is_yaml: bool = False

    def encode(self) -> bytes:
        """In ASCII, which is all that bcolz reads."""
        if self.is_yaml:
            import yaml

            text = yaml.safe_dump(self.values, sort_keys=False).encode()
            # JSON is YAML too, and has the higher limit.
            if len(text) <= MAX_YAML:
                return text
        return json.dumps(self.values).encode() + b"\n"


def read(file: Reader) -> bytes:
    """All of it, or just enough for `parse` to refuse it."""
    return bytes(file.read(0, MAX_JSON + 1))


def parse(data: bytes, name: str, *, allow_yaml: bool = True) -> Document:
    if len(data) > MAX_JSON:
        raise Damaged(f"{name} is over the limit of {MAX_JSON >> 20} MiB")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeError:
        raise Damaged(f"{name} is not in UTF-8, UTF-16 or UTF-32; save it as UTF-8") from None
    try:
        # DOS tools end a file with Ctrl-Z.
        text = text.rstrip("\x1a\0")
        try:
            values, is_yaml = json.loads(text), False
        except json.JSONDecodeError as error:
            if not allow_yaml:
                raise Damaged(f"{name} is not JSON: line {error.lineno}: {error.msg}") from None
            values, is_yaml = _parse_yaml(text, name), True
    except (ValueError, OverflowError, RecursionError):
        raise Damaged(f"{name} has a value that is malformed or nested too deeply") from None
    if values is None and is_yaml:
        values = {}
    if not isinstance(values, dict):
        raise Damaged(f"{name} does not hold a mapping of names to values")
    _check_depth(values, name)
    return Document(values, is_yaml)


def _parse_yaml(text: str, name: str) -> Any:
    import yaml

    class Loader(yaml.SafeLoader):
        def fetch_flow_collection_start(self, token: Any) -> None:
            # The scanner's time is quadratic in the depth.
            if self.flow_level > MAX_DEPTH:
                raise RecursionError
            super().fetch_flow_collection_start(token)

        def scan_to_next_token(self) -> None:
            # YAML forbids tabs where people put them all the same.
            super().scan_to_next_token()
            while self.peek() == "\t":
                if is_mixed:
                    raise Damaged(f"{name} is indented with both tabs and spaces; use spaces")
                self.forward()
                super().scan_to_next_token()

        def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
            # A column called `no` or `1` has that name.
            for key, _ in node.value:
                if isinstance(key, yaml.ScalarNode):
                    key.tag = "tag:yaml.org,2002:str"
            return super().construct_mapping(node, deep)

    for tag in ("timestamp", "binary", "value", "merge"):
        Loader.add_constructor(f"tag:yaml.org,2002:{tag}", lambda _, node: str(node.value))
    if len(text) > MAX_YAML:
        raise Damaged(f"{name} is not JSON, and is over the limit of {MAX_YAML >> 10} KiB for YAML")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    is_mixed = re.search(r"^ *\t+ *\S", text, re.M) and re.search(r"^\t* +\S", text, re.M)
    try:
        return yaml.load(text, Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = " ".join(str(error.problem).split())[:100]
        raise Damaged(f"{name} is neither JSON nor YAML: line {line}: {problem}") from None
    except (yaml.YAMLError, LookupError, TypeError, AttributeError):
        raise Damaged(f"{name} is neither JSON nor YAML") from None


def _check_depth(values: dict[str, Any], name: str) -> None:
    """Refuse values that are nested too deeply, or that YAML's aliases make too large."""
    level: list[Any] = [values]
    budget = MAX_JSON
    for _ in range(MAX_DEPTH):
        below: list[Any] = []
        for value in level:
            if isinstance(value, dict | list | tuple):
                budget -= 2 * len(value)
                below += value.values() if isinstance(value, dict) else value
                budget -= sum(map(len, value)) if isinstance(value, dict) else 0
            elif isinstance(value, str):
                budget -= len(value)
            elif isinstance(value, set):
                raise Damaged(f"{name} holds a set, which JSON cannot show")
            if budget < 0:
                raise Damaged(f"{name} expands to over {MAX_JSON >> 20} MiB")
        if not below:
            return
        level = below
    raise Damaged(f"{name} is nested over {MAX_DEPTH} levels deep")
