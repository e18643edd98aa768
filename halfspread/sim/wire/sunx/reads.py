"""SunX's read calls, public and private."""

from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from halfspread.engine.events import Trade
from halfspread.engine.units import DAY, HOUR, MINUTE, MS, SECOND, plain
from halfspread.sim.model.exchange import SimMarket
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire.state import VenueState
from halfspread.sim.wire.sunx import messages
from halfspread.sim.wire.sunx.lookup import Lookup, whole_number
from halfspread.sim.wire.sunx.messages import Row
from halfspread.sim.wire.sunx.quirks import Quirks
from halfspread.sim.wire.sunx.refusals import Refusal
from halfspread.sim.wire.sunx.trading import LEVERAGES

_PERIOD_MINUTES = {"1min": 1, "5min": 5, "15min": 15, "30min": 30, "60min": 60, "4hour": 240, "1day": 1440}
_KEPT_MINUTES = 2880
_BILL_PAGE_ROWS = 20


class PublicReads:
    def __init__(self, venue: VenueState, quirks: Quirks, lookup: Lookup) -> None:
        self._venue = venue
        self._quirks = quirks
        self._lookup = lookup
        # By market and minute: open, high, low and close in ticks, then contracts.
        self._bars: defaultdict[str, dict[int, list[int]]] = defaultdict(dict)

    def on_trade(self, trade: Trade) -> None:
        bars, ticks = self._bars[trade.market], trade.price_ticks
        _merge(bars, trade.venue_ns // MINUTE, [ticks, ticks, ticks, ticks, trade.lots])
        if len(bars) > _KEPT_MINUTES:
            del bars[next(iter(bars))]

    def forget_candles(self, market: SimMarket) -> None:
        self._bars.pop(market.instrument.market, None)

    def contract_info(self, query: Row) -> list[Row]:
        return [
            {
                "symbol": market.instrument.base,
                "contract_code": market.instrument.symbol,
                "contract_size": market.instrument.lot,
                "price_tick": market.instrument.tick,
                "contract_status": self._quirks.contract_status,
                "delivery_time": "",
                "support_margin_mode": "cross",
                "contract_type": "swap",
                "business_type": "swap",
            }
            for market in self._lookup.markets_in(query)
            if market.instrument.symbol not in self._venue.delisted
        ]

    def funding_rate(self, query: Row) -> Row:
        market, now_ns = self._lookup.market_in(query), self._venue.now_ns()
        rate = market.mark.funding_rate if market.mark else None
        due_ns = (market.mark and market.mark.next_funding_ns) or (now_ns // (8 * HOUR) + 1) * 8 * HOUR
        return {
            "contract_code": market.instrument.symbol,
            "funding_rate": plain(rate) if rate else "0",
            "funding_time": str(due_ns // MS),
            "estimated_rate": None,
            "next_funding_time": None,
        }

    def mark_candles(self, query: Row) -> list[Row]:
        """Only the present one."""
        market, (minutes, _) = self._lookup.market_in(query), _period_and_size(query)
        if not market.price:
            return []
        prices = dict.fromkeys(("open", "high", "low", "close"), plain(market.price))
        return [{"id": self._venue.now_ns() // (minutes * MINUTE) * minutes * 60, "vol": "0", **prices}]

    def candles(self, query: Row) -> list[Row]:
        instrument, (minutes, size) = self._lookup.market_in(query).instrument, _period_and_size(query)
        merged: dict[int, list[int]] = {}
        for minute, bar in self._bars[instrument.market].items():
            _merge(merged, minute // minutes * minutes, bar)
        return [
            dict(zip(("open", "high", "low", "close"), map(instrument.price, prices), strict=True))
            | {"id": minute * 60, "vol": 2 * lots, "amount": instrument.size(2 * lots)}
            for minute, (*prices, lots) in sorted(merged.items())[-size:]
        ]


class PrivateReads:
    def __init__(self, venue: VenueState, quirks: Quirks, lookup: Lookup) -> None:
        self._venue = venue
        self._quirks = quirks
        self._lookup = lookup
        self._exchange = venue.exchange

    def open_orders(self, query: Row) -> list[Row]:
        return self._page(self._order_rows(self._exchange.open_orders.values(), query), query)

    def order_history(self, query: Row) -> list[Row]:
        self._lookup.market_in(query)
        if query.get("margin_mode") != "cross":
            raise Refusal(1066, "margin_mode cannot be empty.")
        window = self._window_ms(query)
        ended = (o for o in self._exchange.ended_orders.values() if o.created_ns // MS in window)
        return self._page(self._order_rows(ended, query), query)

    def order(self, query: Row) -> Row:
        order = self._lookup.order_in(query)
        if 0 <= self._venue.now_ns() - order.created_ns < self._quirks.lookup_lag_s * SECOND:
            raise Refusal(1017, "Order doesn't exist.")
        return messages.order_row(order, self._exchange.markets[order.market])

    def fills(self, query: Row) -> list[Row]:
        if self._quirks.fills_need_order_id and "order_id" not in query:
            raise Refusal(1066, "order_id cannot be empty.")
        window, markets = self._window_ms(query), self._by_name(query)
        found = (
            messages.read_fill_row(fill, markets[fill.order.market])
            for fill in self._exchange.fills
            if fill.order.market in markets
            and fill.time_ns // MS in window
            and query.get("order_id") in (None, str(fill.order_id))
        )
        return self._page(found, query)

    def positions(self, query: Row) -> list[Row]:
        return [messages.position_row(self._venue, m) for m in self._lookup.markets_in(query) if m.position]

    def balance(self, query: Row) -> Row:
        return messages.balance_row(self._exchange, self._quirks.account_state)

    def position_mode(self, query: Row) -> Row:
        return {"position_mode": self._quirks.position_mode}

    def leverage(self, query: Row) -> list[Row]:
        fixed = {"margin_mode": "cross", "available_lever": LEVERAGES}
        markets = self._lookup.markets_in(query)
        return [{"contract_code": m.instrument.symbol, "lever_rate": m.leverage, **fixed} for m in markets]

    def fee_rates(self, body: Any) -> list[Row]:
        instrument = self._lookup.market_in(body).instrument
        rates: dict[str, Decimal] = {"maker": instrument.maker_fee, "taker": instrument.taker_fee}
        fees = {f"{way}_{role}_fee": plain(rates[role]) for way in ("open", "close") for role in rates}
        return [{"contract_code": instrument.symbol, "fee_asset": "USDT", **fees}]

    def bills(self, body: Any) -> list[Row]:
        """Funding only."""
        if not isinstance(body, dict) or body.get("mar_acct") != "USDT":
            raise Refusal(1066, "mar_acct cannot be empty.")
        window, markets = self._window_ms(body), self._by_name({"contract_code": body.get("contract")})
        found = [
            {
                "query_id": payment.payment_id + 500,
                "id": payment.payment_id,
                "ts": payment.time_ns // MS,
                "asset": "USDT",
                "contract_code": markets[payment.market].instrument.symbol,
                "type": 30 if payment.amount > 0 else 31,
                "amount": payment.amount,
            }
            for payment in self._exchange.funding
            if payment.market in markets and payment.time_ns // MS in window
        ]
        types = str(body.get("type", "30,31")).split(",")
        paging = {"direct": body.get("direct"), "from": body.get("from_id"), "limit": _BILL_PAGE_ROWS}
        return self._page((row for row in found if str(row["type"]) in types), paging, "query_id")

    def _by_name(self, query: Row) -> dict[str, SimMarket]:
        return {market.instrument.market: market for market in self._lookup.markets_in(query)}

    def _order_rows(self, orders: Iterable[SimOrder], query: Row) -> list[Row]:
        markets = self._by_name(query)
        return [
            messages.order_row(order, markets[order.market]) for order in orders if order.market in markets
        ]

    def _window_ms(self, query: Row) -> range:
        now_ms, longest_ms = self._venue.now_ns() // MS, 48 * HOUR // MS
        end_ms = whole_number(query.get("end_time", now_ms))
        start_ms = whole_number(query.get("start_time", end_ms - longest_ms))
        if end_ms - start_ms > longest_ms or start_ms < now_ms - 90 * DAY // MS:
            raise Refusal(1067, "Illegal parameter start_time.")
        return range(start_ms, end_ms + 1)

    def _page(self, found: Iterable[Row], query: Row, key: str = "id") -> list[Row]:
        """Ten rows, newest first, unless told otherwise."""
        if not 0 < (limit := whole_number(query.get("limit", 10))) <= 100:
            raise Refusal(1067, "Illegal parameter limit.")
        step, cursor = 1 if query.get("direct") == "next" else -1, whole_number(query.get("from"))
        ordered = sorted(found, key=lambda row: step * int(row[key]))
        least = 0 if self._quirks.cursor_is_inclusive else 1
        return [row for row in ordered if not cursor or (int(row[key]) - cursor) * step >= least][:limit]


def _merge(bars: dict[int, list[int]], minute: int, bar: list[int]) -> None:
    old = bars.get(minute)
    bars[minute] = [old[0], max(old[1], bar[1]), min(old[2], bar[2]), bar[3], old[4] + bar[4]] if old else bar


def _period_and_size(query: Row) -> tuple[int, int]:
    minutes, size = _PERIOD_MINUTES.get(query.get("period", "")), whole_number(query.get("size", 150))
    if minutes is None or not 0 < size <= 2000:
        raise Refusal("invalid-parameter", "invalid period or size")
    return minutes, size
