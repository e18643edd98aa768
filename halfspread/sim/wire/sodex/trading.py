"""What SoDEX does with a signed action once it has been let in: filters, then matching."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import TypeVar

from halfspread.engine.events import OrderStatus
from halfspread.engine.instruments import BUY, SELL, Side
from halfspread.engine.units import DAY, MS
from halfspread.sim.model.exchange import SimMarket
from halfspread.sim.model.matching import SimOrder, TimeInForce
from halfspread.sim.wire.sodex import actions
from halfspread.sim.wire.sodex.candles import Candles
from halfspread.sim.wire.sodex.feeds import Feeds
from halfspread.sim.wire.sodex.lookup import market_by_id
from halfspread.sim.wire.sodex.messages import BAND, Row
from halfspread.sim.wire.sodex.quirks import Quirks
from halfspread.sim.wire.sodex.refusals import Refusal, require
from halfspread.sim.wire.state import VenueState

T = TypeVar("T")
_NewItem = actions.NewItem | actions.SpotNewItem

_CLIENT_ID = re.compile(r"[0-9a-zA-Z_-]{1,36}")
_TIME_IN_FORCE: dict[int, TimeInForce] = {1: "gtc", 3: "ioc", 4: "post_only"}
_NOT_FOUND = "order rejected: OrderNotFound"
_UNSUPPORTED = "this simulator takes only ordinary limit orders"


class Trading:
    """A bad field refuses the whole batch. What depends on the account refuses one item."""

    def __init__(self, venue: VenueState, quirks: Quirks, feeds: Feeds, candles: Candles) -> None:
        self._venue = venue
        self._quirks = quirks
        self._feeds = feeds
        self._candles = candles
        self._exchange = venue.exchange
        self._day = venue.now_ns() // DAY
        self._firings_before_today = 0

    def new_order(self, params: actions.NewOrder) -> list[Row]:
        market = market_by_id(self._venue, params.symbolID)
        for item in params.orders:
            require(item.positionSide == 1, "positionSide")
            if item.modifier != 1:
                raise Refusal(_UNSUPPORTED)
            for field in ("stopPrice", "stopType", "triggerType"):
                require(getattr(item, field) is None, field)
        return self._place([(item, market, item.reduceOnly) for item in params.orders])

    def batch_new_order(self, params: actions.BatchNewOrder) -> list[Row]:
        return self._place(
            [(item, market_by_id(self._venue, item.symbolID), False) for item in params.orders]
        )

    def batch_cancel_order(self, params: actions.BatchCancelOrder) -> list[Row]:
        targets = [self._target(i.symbolID, i.orderID, i.origClOrdID) for i in _batch(params.cancels)]
        for item in params.cancels:
            require(bool(_CLIENT_ID.fullmatch(item.clOrdID)), "clOrdID")
        results: list[Row] = []
        for item, order in zip(params.cancels, targets, strict=True):
            if self._is_open(item.clOrdID):  # The cancel's own id must be a new one.
                results.append({"code": -1, "clOrdID": item.clOrdID, "error": "duplicate clOrdID"})
            elif order and self._exchange.cancel(order, self._venue.now_ns()):
                ids = {"clOrdID": item.clOrdID, "orderID": order.order_id, "origClOrdID": order.client_id}
                results.append({"code": 0, **ids})
            else:
                results.append({"code": -1, "clOrdID": item.clOrdID, "error": _NOT_FOUND})
        return results

    def cancel_order(self, params: actions.CancelOrder) -> list[Row]:
        targets = [self._target(item.symbolID, item.orderID, item.clOrdID) for item in _batch(params.cancels)]
        return [
            {"code": 0, "orderID": order.order_id, "clOrdID": order.client_id}
            if order and self._exchange.cancel(order, self._venue.now_ns())
            else {"code": -1, "error": _NOT_FOUND}
            for order in targets
        ]

    def replace_order(self, params: actions.ReplaceOrder) -> list[Row]:
        checked = []
        for item in _batch(params.orders):
            instrument = market_by_id(self._venue, item.symbolID).instrument
            require(bool(_CLIENT_ID.fullmatch(item.clOrdID)), "clOrdID")
            require(item.price is not None or item.quantity is not None, "price")
            ticks = None if item.price is None else _steps(item.price, instrument.tick, "price")
            lots = None if item.quantity is None else _steps(item.quantity, instrument.lot, "quantity")
            checked.append(
                (item, self._target(item.symbolID, item.origOrderID, item.origClOrdID), ticks, lots)
            )
        return [self._replace(*entry) for entry in checked]

    def schedule_cancel(self, params: actions.ScheduleCancel) -> None:
        fire_ms = params.scheduledTimestamp
        if fire_ms is not None:
            require(fire_ms >= self._venue.now_ns() // MS + 5000, "scheduledTimestamp")
            if (day := self._venue.now_ns() // DAY) != self._day:
                self._day, self._firings_before_today = day, self._exchange.timer_firings
            if self._exchange.timer_firings - self._firings_before_today >= 10:
                raise Refusal("schedule cancel has been triggered 10 times today")
        self._exchange.cancel_all_ns = None if fire_ms is None else fire_ms * MS

    def _place(self, entries: Sequence[tuple[_NewItem, SimMarket, bool]]) -> list[Row]:
        """Each entry ends with whether the order is reduce-only."""
        checked = [self._check_new(item, market) for item, market, _ in _batch(entries)]
        results = []
        for (item, market, reduce_only), (side, ticks, lots) in zip(entries, checked, strict=True):
            error = self._account_error(market, item.clOrdID, side, ticks, lots, reduce_only)
            if len(self._exchange.open_orders) + self._quirks.other_engine_open_orders >= 1000:
                error = "open order limit reached"
                self._venue.violation(error)
            if error:
                results.append({"code": -1, "clOrdID": item.clOrdID, "error": error})
                continue
            terms = (side, ticks, lots, _TIME_IN_FORCE[item.timeInForce], self._venue.now_ns())
            order = self._exchange.place(
                market.instrument.market, item.clOrdID, *terms, reduce_only=reduce_only
            )
            results.append({"code": 0, "clOrdID": item.clOrdID, "orderID": order.order_id})
        return results

    def _replace(
        self, item: actions.ReplaceItem, order: SimOrder | None, ticks: int | None, lots: int | None
    ) -> Row:
        if order is None or order.status is not OrderStatus.OPEN:
            return {"code": -1, "clOrdID": item.clOrdID, "error": _NOT_FOUND}
        market = self._exchange.markets[order.market]
        ticks, lots = ticks or order.price_ticks, lots or order.lots
        error = self._filter_error(market, order.side, ticks, lots)
        error = error or self._account_error(market, item.clOrdID, order.side, ticks, lots, order.reduce_only)
        if error or lots <= order.filled_lots:
            return {"code": -1, "clOrdID": item.clOrdID, "error": error or "quantity is invalid"}
        self._feeds.replacing = order
        self._exchange.amend(order, item.clOrdID, ticks, lots, self._venue.now_ns())
        return {"code": 0, "clOrdID": item.clOrdID, "orderID": order.order_id}

    def _check_new(self, item: _NewItem, market: SimMarket) -> tuple[Side, int, int]:
        require(bool(_CLIENT_ID.fullmatch(item.clOrdID)), "clOrdID")
        require(item.side in (1, 2), "side")
        require(item.timeInForce in _TIME_IN_FORCE, "timeInForce")
        if item.type != 1:
            raise Refusal(_UNSUPPORTED)
        require(item.funds is None, "funds")
        side = BUY if item.side == 1 else SELL
        ticks = _steps(item.price, market.instrument.tick, "price")
        lots = _steps(item.quantity, market.instrument.lot, "quantity")
        if error := self._filter_error(market, side, ticks, lots):
            raise Refusal(error)
        return side, ticks, lots

    def _filter_error(self, market: SimMarket, side: Side, ticks: int, lots: int) -> str:
        instrument = market.instrument
        price = ticks * instrument.tick
        if lots < instrument.min_lots:
            return "quantity is invalid"
        if not instrument.min_notional <= price * lots * instrument.lot <= instrument.max_notional:
            return "notional is invalid"
        last_trade = self._candles.last_price(instrument.symbol) if instrument.spot else None
        reference = last_trade or market.price
        return "price is invalid" if (price - reference) * side > reference * BAND else ""

    def _account_error(
        self, market: SimMarket, client_id: str, side: Side, ticks: int, lots: int, reduce_only: bool
    ) -> str:
        if self._quirks.symbol_status != "TRADING":
            return "cancel only mode"
        if self._is_open(client_id):
            return "duplicate clOrdID"
        affordable = reduce_only or self._exchange.can_afford(market.instrument.market, side, ticks, lots)
        if self._venue.faults.take("refuse_order") or not affordable:
            return "insufficient balance" if market.instrument.spot else "insufficient margin"
        return ""

    def _is_open(self, client_id: str) -> bool:
        order = self._exchange.find(client_id=client_id)
        return order is not None and order.status is OrderStatus.OPEN

    def _target(self, symbol_id: int, order_id: int | None, client_id: str | None) -> SimOrder | None:
        market = market_by_id(self._venue, symbol_id)
        require((order_id is None) != (client_id is None), "orderID")
        order = self._exchange.find(order_id=order_id, client_id=client_id)
        return order if order and order.market == market.instrument.market else None


def _batch(items: Sequence[T]) -> Sequence[T]:
    require(1 <= len(items) <= 100, "orders")
    return items


def _steps(text: str | None, step: Decimal, field: str) -> int:
    steps = actions.canonical_decimal(text, field) / step
    require(steps > 0 and steps == int(steps), field)
    return int(steps)
