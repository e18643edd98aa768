"""StandX's GET routes, and the lagging copies of the account that the private ones serve."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any

from halfspread.engine.events import OrderStatus, Trade
from halfspread.engine.units import HOUR, SECOND, ZERO, plain
from halfspread.sim.model.exchange import SimFill, SimFunding, SimMarket
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire.snapshot import Kept
from halfspread.sim.wire.standx import messages
from halfspread.sim.wire.standx.auth import Authority
from halfspread.sim.wire.standx.lag import Replica
from halfspread.sim.wire.standx.lookup import market_named
from halfspread.sim.wire.standx.messages import Row
from halfspread.sim.wire.standx.quirks import Quirks
from halfspread.sim.wire.standx.refusals import Refusal
from halfspread.sim.wire.standx.trading import Trading
from halfspread.sim.wire.state import VenueState

Query = Mapping[str, str]
Read = Callable[[Query], Any]

_RESOLUTIONS_S = {"1": 60, "5": 300, "15": 900, "60": 3600, "1D": 86400}


class PublicReads:
    def __init__(self, venue: VenueState, quirks: Quirks, authority: Authority) -> None:
        self._venue = venue
        self._quirks = quirks
        self._authority = authority
        # By symbol: the time in seconds, price and size of the latest trades.
        self._trades: defaultdict[str, deque[tuple[int, Decimal, Decimal]]] = defaultdict(
            lambda: deque(maxlen=50_000)
        )
        self.routes: dict[str, Read] = {
            "/v1/region": lambda query: {"systemTime": venue.now_ns() // 10**6, "region": "sim"},
            "/v1/offchain/certs": lambda query: self._authority.certs(),
            "/api/kline/time": lambda query: venue.now_ns() // SECOND,
            "/api/kline/history": self._klines,
            "/api/query_symbol_info": self._symbols,
            "/api/query_symbol_market": self._symbol_market,
        }

    def on_trade(self, trade: Trade, market: SimMarket) -> None:
        instrument = market.instrument
        entry = trade.venue_ns // SECOND, instrument.price(trade.price_ticks), instrument.size(trade.lots)
        self._trades[instrument.symbol].append(entry)

    def _symbols(self, query: Query) -> list[Row]:
        markets, status = self._venue.listed.values(), self._quirks.symbol_status
        return _of_symbol((messages.symbol_row(m.instrument, status) for m in markets), query)

    def _symbol_market(self, query: Query) -> Row:
        market, now_ns = market_named(self._venue, query["symbol"]), self._venue.now_ns()
        if not market.price:
            raise Refusal(404, "no price yet")
        return {
            "symbol": query["symbol"],
            "mark_price": plain(market.price),
            "funding_rate": plain((market.mark and market.mark.funding_rate) or ZERO),
            "next_funding_time": messages.rfc_3339((now_ns // HOUR + 1) * HOUR, 0),
            "time": messages.rfc_3339(now_ns),
        }

    def _klines(self, query: Query) -> Row:
        step_s, from_s, to_s = _RESOLUTIONS_S[query["resolution"]], int(query["from"]), int(query["to"])
        bars: defaultdict[int, list[tuple[Decimal, Decimal]]] = defaultdict(list)
        for time_s, price, size in self._trades[market_named(self._venue, query["symbol"]).instrument.symbol]:
            if from_s <= (open_s := time_s // step_s * step_s) <= to_s:
                bars[open_s].append((price, size))
        prices = [[float(price) for price, _ in bar] for bar in bars.values()]
        return {
            "s": "ok",
            "t": list(bars),
            "o": [bar[0] for bar in prices],
            "h": [max(bar) for bar in prices],
            "l": [min(bar) for bar in prices],
            "c": [bar[-1] for bar in prices],
            "v": [float(sum(size for _, size in bar)) for bar in bars.values()],
        }


class AccountReads:
    """Lists lag by `read_lag_s`. One order or setting, asked for by name, lags less."""

    def __init__(self, venue: VenueState, quirks: Quirks, trading: Trading) -> None:
        self._venue = venue
        self._quirks = quirks
        self._trading = trading
        self._lists = Replica(lambda: self._quirks.read_lag_s)
        self._lookups = Replica(lambda: min(self._quirks.lookup_lag_s, self._quirks.read_lag_s))
        self._written: dict[tuple[str, str], Row] = {}
        self.routes: dict[str, Read] = {
            "/api/query_order": self._order,
            "/api/query_open_orders": self._open_orders,
            "/api/query_trades": self._trades,
            "/api/query_funding_history": lambda query: self._history("funding", query),
            "/api/query_positions": lambda query: _of_symbol(self._lists.table("positions").values(), query),
            "/api/query_position_config": self._position_config,
            "/api/query_balance": self._balance,
        }
        self._note_holdings(made_s=float("-inf"))

    def on_order(self, order: SimOrder, row: Row) -> None:
        # An order that a test dates back is as old as it says.
        age_s = (self._venue.now_ns() - order.updated_ns) // SECOND
        made_s = time.monotonic() - max(0, age_s)
        self._lists.write("open", order.order_id, row if order.status is OrderStatus.OPEN else None, made_s)
        for key in (order.order_id, order.client_id):
            self._lookups.write("orders", key, row, made_s)

    def on_fill(self, fill: SimFill, market: SimMarket) -> None:
        made_s = time.monotonic()
        self._lists.write("fills", fill.trade_id, messages.fill_row(fill, market), made_s)
        self._note_holdings(made_s)

    def on_funding(self, payment: SimFunding) -> None:
        row = messages.funding_row(payment, self._venue.exchange.markets[payment.market])
        self._lists.write("funding", payment.payment_id, row, time.monotonic())

    def on_block(self) -> None:
        self._note_holdings(time.monotonic())
        self._lists.catch_up()
        self._lookups.catch_up()

    def what_they_show(self) -> list[Kept]:
        return [*self._lists.as_it_stands(), *self._lookups.as_it_stands()]

    def _note_holdings(self, made_s: float) -> None:
        def note(replica: Replica, table: str, key: str, row: Row) -> None:
            if self._written.get((table, key)) != row:
                self._written[table, key] = row
                replica.write(table, key, row, made_s)

        venue, trading = self._venue, self._trading
        for symbol, market in venue.markets.items():
            mode = trading.margin_modes[symbol]
            note(
                self._lists,
                "positions",
                symbol,
                messages.position_row(
                    market, mode, trading.added_margin[symbol], venue.exchange.liquidation_price(market)
                ),
            )
            config = {"symbol": symbol, "leverage": str(market.leverage), "margin_mode": mode}
            note(self._lookups, "config", symbol, config)
        wallet, upnl = venue.exchange.wallet, sum((m.unrealized_pnl for m in venue.markets.values()), ZERO)
        money = {
            "balance": wallet,
            "upnl": upnl,
            "equity": wallet + upnl,
            "cross_available": trading.available,
        }
        note(self._lists, "balance", messages.COIN, {name: f"{value:.9f}" for name, value in money.items()})

    def _order(self, query: Query) -> Row:
        key = int(query["order_id"]) if "order_id" in query else query["cl_ord_id"]
        if (row := self._lookups.table("orders").get(key)) is None:
            raise Refusal(404, "order not found")
        return row

    def _open_orders(self, query: Query) -> Row:
        listed = _of_symbol(self._lists.table("open").values(), query)
        return _page(listed[::-1][: _limit(query, 500, 1200)], len(listed))

    def _trades(self, query: Query) -> Row:
        page = self._history("fills", query)
        return _page(page, len(page))

    def _history(self, table: str, query: Query) -> list[Row]:
        """Newest first. Whether the cursor's own row comes again is not known, so here it does."""
        start = messages.rfc_3339(
            int(datetime.fromisoformat(query.get("start", "1970-01-01T00:00Z")).timestamp()) * SECOND
        )
        last_id = int(query.get("last_id", 2**63))
        found = _of_symbol(reversed(self._lists.table(table).values()), query)
        return [r for r in found if r["created_at"] >= start and r["id"] <= last_id][
            : _limit(query, 100, 500)
        ]

    def _position_config(self, query: Query) -> Row:
        return self._lookups.table("config")[market_named(self._venue, query["symbol"]).instrument.symbol]

    def _balance(self, query: Query) -> Row:
        if not self._quirks.is_funded:
            raise Refusal(404, "user balance not found")
        return self._lists.table("balance")[messages.COIN]


def _of_symbol(found: Iterable[Row], query: Query) -> list[Row]:
    return [row for row in found if query.get("symbol", row["symbol"]) == row["symbol"]]


def _limit(query: Query, default: int, most: int) -> int:
    if not 1 <= (limit := int(query.get("limit", default))) <= most:
        raise Refusal(400, "invalid limit")
    return limit


def _page(result: list[Row], total: int) -> Row:
    return {"page_size": len(result), "result": result, "total": total}
