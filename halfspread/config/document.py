"""A parsed TOML file that can turn its tables into typed settings, and say which line is wrong."""

import difflib
import functools
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from halfspread.config.bounds import check_depth, parse_toml
from halfspread.config.slips import leaves, misplaced, syntax_hint
from halfspread.config.tidy import choices, tidied, trimmed
from halfspread.connectors.secret import Secret
from halfspread.engine.errors import InputError
from halfspread.text import read_text, redact, trim

T = TypeVar("T")
KeyPath = tuple[str, ...]

_KEY_PART = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^."'\s]+))\s*(?:\.|$)""")
_TYPE_WORDS = {"int": "a whole number", "float": "a number", "decimal": "a number", "str": "text"}
_TYPE_WORDS |= {"bool": "true or false", "array": "a list", "object": "a table"}
_NEEDS_QUOTES = 'must be text in quotes, as in "0x12ab": without them, TOML reads it as a number'
# It is half the work of loading a config, which a sweep does for every trial.
_type_info: Callable[[Any], Any] = functools.lru_cache(msgspec.inspect.type_info)


class Document:
    def __init__(self, path: Path, overrides: Sequence[str] = ()) -> None:
        self.path = path
        # A config copied from a web page has no-break spaces, which TOML does not count as spaces.
        self._text = read_text(path, lenient=True).replace("\N{NO-BREAK SPACE}", " ")
        self._overridden: dict[KeyPath, str] = {}
        try:
            self.root: dict[str, Any] = trimmed(parse_toml(self._text, str(path)))
        except tomllib.TOMLDecodeError as error:
            raise self._syntax_error(str(error)) from None
        for override in overrides:
            self._override(override)
        for keys, value in leaves(self.root):
            if problem := misplaced(keys, value):
                raise self.error(keys, problem)

    def table(self, *keys: str) -> dict[str, Any]:
        table = self.root
        for depth, key in enumerate(keys, 1):
            table = table.get(key, {})
            if not isinstance(table, dict):
                raise self.error(keys[:depth], "must be a table")
        return table

    def convert(self, values: Mapping[str, Any], kind: type[T], *places: KeyPath) -> T:
        """`places` are the tables that the values came from, the one that wins first."""
        info = _type_info(kind)
        self._check_keys(values, info, places)
        try:
            return msgspec.convert(self.tidy(values, kind), kind, strict=False, dec_hook=self._convert_secret)
        except msgspec.ValidationError as error:
            message, _, where = str(error).partition(" - at `$")
            keys = tuple(re.findall(r"\.(\w+)", where))
            if missing := re.fullmatch(r"Object missing required field `(\w+)`", message):
                raise self.error((*places[-1], *keys, missing[1]), "is required") from None
            if (first_word := message.partition(" ")[0]) in values and not keys:
                keys, message = (first_word,), message.partition(" ")[2]
            elif message.startswith("Invalid enum value"):
                message = f"must be one of: {', '.join(_choices(info, keys))}"
            elif re.match(r"Expected `str( \| null)?`, got `(int|float)`", message):
                message = _NEEDS_QUOTES
            raise self.error(self._source(places, keys), _in_plain_words(message)) from None

    def tidy(self, values: Mapping[str, Any], kind: type) -> dict[str, Any]:
        """The values as `convert` reads them, for a caller that keeps them as plain data."""
        return dict(tidied(dict(values), _type_info(kind)))

    def reject_unknown(self, keys: Iterable[str], known: Sequence[str], *places: KeyPath) -> None:
        for key in keys:
            if key not in known:
                near = difflib.get_close_matches(key.lower(), known, n=1)
                hint = f"did you mean `{near[0]}`?" if near else f"known keys: {', '.join(known) or 'none'}"
                raise self.error(self._source(places, (key,)), f"is not a known key; {hint}")

    def error(self, keys: KeyPath, problem: str) -> InputError:
        name, problem = redact(".".join(keys)), redact(problem)
        if any(
            keys[: len(path)] == path or path[: len(keys)] == keys
            for path in self._overridden
            if len(keys) > 1
        ):
            return InputError(f"--set: `{name}` {problem}")
        line = self._line_of(keys)
        return InputError(f"{self.path}{f', line {line}' if line else ''}: `{name}` {problem}")

    def _syntax_error(self, message: str) -> InputError:
        """Never quotes the line, which may hold a secret."""
        lines = self._text.rstrip("\n").split("\n")
        where = re.search(r" \(at line (\d+), column \d+\)", message)
        number = min(int(where[1]), len(lines)) if where else len(lines)
        cause, hint = redact(message.partition(" (at ")[0]), syntax_hint(lines[number - 1])
        return InputError(f"{self.path}, line {number}: not valid TOML: {cause}{hint}")

    def _check_keys(self, values: Mapping[str, Any], info: Any, places: Sequence[KeyPath]) -> None:
        fields = {field.name: field.type for field in info.fields}
        self.reject_unknown(values, list(fields), *places)
        for key, value in values.items():
            if isinstance(value, dict) and hasattr(fields[key], "fields"):
                self._check_keys(value, fields[key], [(*place, key) for place in places])

    def _source(self, places: Sequence[KeyPath], keys: KeyPath) -> KeyPath:
        place = next((place for place in places if keys and keys[0] in self.table(*place)), places[-1])
        return (*place, *keys)

    def _convert_secret(self, kind: type, value: Any) -> Secret:
        if kind is not Secret or not isinstance(value, str):
            raise TypeError(_NEEDS_QUOTES if kind is Secret else f"has the unsupported type {kind}")
        return Secret(value, self.path.parent)

    def _override(self, override: str) -> None:
        name, equals, text = override.partition("=")
        keys = _split_key(name)
        if not equals or not keys:
            raise InputError("--set takes KEY=VALUE, as in --set strategy.spread_bps=8")
        try:
            # Text needs no quotes on a command line, not even an address.
            value = text if trim(text).startswith("0x") else parse_toml(f"value = {text}", "--set")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        table = self.root
        for key in keys[:-1]:
            table = table.setdefault(key, {})
            if not isinstance(table, dict):
                raise InputError(redact(f"--set {name}: `{key}` is not a table"))
        table[keys[-1]] = trimmed(value)
        self._overridden[keys] = override
        check_depth(self.root, "--set")

    def _line_of(self, keys: KeyPath) -> int:
        """The line of the key, or else of the nearest table around it."""
        table: KeyPath = ()
        best_line = best_depth = 0
        for number, line in enumerate(self._text.split("\n"), 1):
            if header := re.match(r"\s*\[\[?([^\]]+)\]", line):
                path = table = _split_key(header[1])
            elif assignment := re.match(r"\s*([^#=]+)=", line):
                path = table + _split_key(assignment[1])
            else:
                continue
            depth = min(len(path), len(keys))
            if path[:depth] == keys[:depth] and depth > best_depth:
                best_line, best_depth = number, depth
        return best_line


def _split_key(text: str) -> KeyPath:
    return tuple("".join(parts) for parts in _KEY_PART.findall(text))


def _choices(info: Any, keys: KeyPath) -> list[str]:
    for key in keys:
        info = next(field.type for field in info.fields if field.name == key)
    return [str(value) for value in choices(getattr(info, "item_type", info))]


def _in_plain_words(message: str) -> str:
    message = re.sub(r", got `.*", "", message).replace("Invalid decimal string", "Expected `decimal`")
    message = re.sub(r"`(\w+)(?: \| null)?`", lambda word: _TYPE_WORDS.get(word[1], word[0]), message)
    return re.sub(r"^Expected", "must be", message)
