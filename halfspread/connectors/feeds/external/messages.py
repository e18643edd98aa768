"""A sender's line, parsed. A bad one raises ValueError, whose text is meant for the sender."""

import contextlib
import math
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec

from halfspread.connectors.feeds import items
from halfspread.connectors.feeds.external.limits import (
    MOST_AGE_S,
    MOST_AHEAD_S,
    MOST_LINE_BYTES,
    MOST_ROUNDING_BPS,
)
from halfspread.connectors.feeds.grid import FINEST_STEP
from halfspread.connectors.feeds.items import Level, Top
from halfspread.connectors.wire import number, parse_json
from halfspread.engine.units import EXACT, MS, SECOND, plain

_SYMBOL_IN_TEXT = re.compile(rb'"symbol"\s*:\s*("[^"]*")')
_SIGNAL_NAME = re.compile(r"[A-Za-z0-9_.-]{1,64}")
_KEYS = {
    "symbol": ("symbol", "bid", "ask", "bid_size", "ask_size", "time_ms"),
    "signal": ("signal", "value", "time_ms"),
}


class BookLine(NamedTuple):
    symbol: str
    top: Top


class SignalLine(NamedTuple):
    name: str
    value: float
    venue_ns: int


def symbols_named(line: bytes) -> Iterator[str]:
    """In a refused line, which need not be JSON."""
    for quoted in _SYMBOL_IN_TEXT.findall(line):
        with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):  # Then it is no market's name.
            yield msgspec.json.decode(quoted, type=str)


def parse_line(line: bytes, now_ns: int) -> BookLine | SignalLine:
    if len(line) > MOST_LINE_BYTES:
        raise ValueError(f"a line may have at most {MOST_LINE_BYTES:,} bytes")
    try:
        fields = parse_json(line)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, ArithmeticError):
        raise ValueError("not valid JSON (which has no NaN or Infinity, and uses double quotes)") from None
    kind = next((key for key in _KEYS if key in fields), None) if isinstance(fields, dict) else None
    if kind is None:
        raise ValueError("a line must be a JSON object with `symbol` or `signal`")
    if not isinstance(name := fields[kind], str):
        raise ValueError(f"`{kind}` must be text")
    if kind == "signal":
        _check_keys(fields, kind)
        if not _SIGNAL_NAME.fullmatch(name):
            raise ValueError("`signal` must be 1 to 64 letters, digits, dots, - or _")
        return SignalLine(name, _value(fields), _time_ns(fields, now_ns))
    return BookLine(name, _top(fields, now_ns))


def _check_keys(fields: dict[str, Any], kind: str) -> None:
    if unknown := sorted(fields.keys() - _KEYS[kind]):
        raise ValueError(f"{unknown[0][:40]!r} is not a known key; known keys: {', '.join(_KEYS[kind])}")


def _top(fields: dict[str, Any], now_ns: int) -> Top:
    _check_keys(fields, "symbol")
    bid, ask = _level(fields, "bid"), _level(fields, "ask")
    if bid and ask and bid[0] > ask[0]:
        raise ValueError(f"the bid, {plain(bid[0])}, is above the ask, {plain(ask[0])}")
    return Top(0, _time_ns(fields, now_ns), bid, ask)


def _required(fields: dict[str, Any], key: str) -> Any:
    if key not in fields:
        raise ValueError(f"`{key}` is required")
    return fields[key]


def _value(fields: dict[str, Any]) -> float:
    value = _required(fields, "value")
    if type(value) not in (int, Decimal) or not math.isfinite(result := float(Decimal(value))):
        raise ValueError("`value` must be a finite number")
    return result


def _number(fields: dict[str, Any], key: str, ceiling: Decimal | None = None) -> Decimal:
    problem = f"`{key}` must be a number above zero" + (f" and below {ceiling}" if ceiling else "")
    try:
        value = number(fields[key])
    except (ValueError, ArithmeticError):
        raise ValueError(problem) from None
    if value <= 0 or (ceiling and value >= ceiling):
        raise ValueError(problem)
    return value


def _level(fields: dict[str, Any], side: str) -> Level | None:
    if _required(fields, side) is None:
        return None
    size = Decimal(1) if fields.get(f"{side}_size") is None else _number(fields, f"{side}_size")
    price = _number(fields, side, items.PRICE_CEILING)
    rounded = EXACT.quantize(price, FINEST_STEP)
    if abs(rounded - price) * 10_000 > price * MOST_ROUNDING_BPS:
        raise ValueError(
            f"`{side}` loses more than {MOST_ROUNDING_BPS} bp at eight decimals: "
            "send the price of 1,000 coins or more, and set `price_factor`"
        )
    return rounded, size


def _time_ns(fields: dict[str, Any], now_ns: int) -> int:
    if fields.get("time_ms") is None:
        return now_ns
    sent_ns = int(_number(fields, "time_ms") * MS)
    if not now_ns - MOST_AGE_S * SECOND <= sent_ns <= now_ns + MOST_AHEAD_S * SECOND:
        raise ValueError(
            f"`time_ms` must be milliseconds since 1970, at most a day ago and {MOST_AHEAD_S} s ahead; "
            f"here it is now {now_ns // MS}"
        )
    return min(sent_ns, now_ns)
