"""The simulated venue's trading calls."""

from decimal import Decimal
from typing import Any

from halfspread.engine.events import OrderStatus
from halfspread.engine.instruments import BUY, SELL, Instrument
from halfspread.engine.units import MINUTE, MS, plain
from halfspread.sim.model.exchange import NOT_REDUCING, WOULD_CROSS, SimMarket
from halfspread.sim.model.matching import SimOrder, TimeInForce
from halfspread.sim.wire.gaiaex.auth import Authority
from halfspread.sim.wire.gaiaex.lookup import Lookup
from halfspread.sim.wire.gaiaex.messages import Row, price_step
from halfspread.sim.wire.gaiaex.quirks import Quirks
from halfspread.sim.wire.gaiaex.refusals import Refusal
from halfspread.sim.wire.state import VenueState

_TIMES_IN_FORCE: dict[str, TimeInForce] = {"GTC": "gtc", "IOC": "ioc", "ALO": "post_only"}
_REJECTIONS = {
    WOULD_CROSS: "Post only order would have immediately matched",
    NOT_REDUCING: "Reduce only order would increase position",
}
_MARKET_SLIPPAGE = Decimal("0.05")


class Trading:
    def __init__(self, venue: VenueState, quirks: Quirks, lookup: Lookup, authority: Authority) -> None:
        self._venue = venue
        self._quirks = quirks
        self._lookup = lookup
        self._authority = authority
        self._exchange = venue.exchange
        self.actions_used = 0

    def place(self, body: Row) -> Row:
        venue, exchange = self._venue, self._exchange
        for name in body.keys() & self._quirks.forbidden_fields:
            raise _invalid(name, "extra fields not permitted")
        market, side = self._market(body), BUY if _field(body, "is_buy", bool) else SELL
        instrument, size = market.instrument, self._amount(body, "size")
        time_in_force = self._time_in_force(body)
        order_type = body.get("order_type", "market")
        if order_type == "limit":
            price = self._amount(body, "price")
        elif order_type == "market":
            price, time_in_force = market.price * (1 + _MARKET_SLIPPAGE * side), "ioc"
            price -= price % price_step(instrument, price)
        else:
            raise _invalid("order_type", "unexpected value")
        ticks, lots = _on_steps(instrument, price, size)

        # Each version reads one name for the id, and drops the other silently.
        client_id = str(body.get(self._quirks.by_version("client_order_id", "client_id")) or "")
        first = exchange.find(client_id=client_id) if client_id else None
        if first and venue.now_ns() - first.created_ns < 10 * MINUTE:
            if self._quirks.version == "B":
                raise Refusal(409, "Duplicate order")
            return self._ack(first, instrument)
        self._spend_budget(cancel=False)
        reduce_only = not venue.is_spot and body.get("reduce_only") is True
        affordable = reduce_only or exchange.can_afford(instrument.market, side, ticks, lots)
        if venue.faults.take("refuse_order") or not affordable:
            text = (
                "Order has insufficient spot balance"
                if venue.is_spot
                else "Insufficient margin to place order"
            )
            raise Refusal(400, text)
        if time_in_force != "post_only":
            self._cancel_crossed(market, side, ticks)
        order = exchange.place(
            instrument.market,
            client_id,
            side,
            ticks,
            lots,
            time_in_force,
            venue.now_ns(),
            reduce_only=reduce_only,
        )
        if order.status is OrderStatus.REJECTED:
            raise Refusal(400, _REJECTIONS.get(order.reason, _REJECTIONS[WOULD_CROSS]))
        if order.status is OrderStatus.CANCELED and not order.filled_lots:
            raise Refusal(400, "Order could not immediately match against any resting orders")
        return self._ack(order, instrument)

    def cancel(self, body: Row) -> Row:
        venue = self._venue
        market = self._market(body)
        order = self._exchange.open_orders.get(_field(body, self._quirks.cancel_id_field, int))
        self._spend_budget(cancel=True)
        if order is None or order.market != market.instrument.market:
            raise Refusal(400, "Order was never placed, already canceled, or filled.")
        self._exchange.cancel(order, venue.now_ns())
        return {"success": True}

    def cancel_all(self, body: Row) -> Row:
        """On perps no symbol filter is documented, so none is applied."""
        venue = self._venue
        self._authority.check_owner(_field(body, "user_address", str))
        only = self._market(body).instrument.market if venue.is_spot and "symbol" in body else None
        orders = [order for order in self._exchange.open_orders.values() if only in (None, order.market)]
        for order in orders:
            self._exchange.cancel(order, venue.now_ns())
        return {"success": True, "cancelled_count": len(orders), "timestamp": venue.now_ns() // MS}

    def set_leverage(self, body: Row) -> Row:
        market, leverage = self._market(body), _field(body, "leverage", int)
        _field(body, "is_cross", bool)
        if not 1 <= leverage <= 50:
            raise Refusal(400, "Invalid leverage value")
        market.leverage = leverage
        return {"success": True}

    def _market(self, body: Row) -> SimMarket:
        self._authority.check_owner(_field(body, "user_address", str))
        symbol = _field(body, "symbol", str)
        market = self._lookup.market_named(symbol)
        if market is None or (self._quirks.spot_id_only and not symbol.startswith("@")):
            raise Refusal(400, f"Symbol '{symbol}' is not supported")
        return market

    def _amount(self, body: Row, name: str) -> Decimal:
        venue = self._venue
        as_text = () if self._quirks.spot_numbers_only else (str,)
        as_number = (int, Decimal) if venue.is_spot and self._quirks.version == "B" else ()
        try:
            amount = Decimal(_field(body, name, *as_text, *as_number))
        except ArithmeticError:
            raise _invalid(name, "value is not a valid decimal") from None
        if not (amount.is_finite() and amount > 0 and abs(amount.adjusted()) < 13):
            raise Refusal(400, f"Order has invalid {name}")
        return amount

    def _time_in_force(self, body: Row) -> TimeInForce:
        if self._venue.is_spot or self._quirks.ignores_time_in_force:
            return "gtc"
        if (word := str(body.get("time_in_force", "GTC"))) not in _TIMES_IN_FORCE:
            raise _invalid("time_in_force", "unexpected value")
        return _TIMES_IN_FORCE[word]

    def _cancel_crossed(self, market: SimMarket, side: int, ticks: int) -> None:
        """A self-trade cancels the resting order."""
        for order in list(market.matcher.resting):
            if order.side != side and (ticks - order.price_ticks) * side >= 0:
                self._exchange.self_trades += 1
                self._exchange.cancel(order, self._venue.now_ns())

    def _spend_budget(self, cancel: bool) -> None:
        budget = 10_000 + int(self._exchange.volume)
        allowed = min(budget + 100_000, 2 * budget) if cancel else budget
        self.actions_used += 1
        if self.actions_used > allowed:
            self._venue.violation("the address budget is spent")
            raise Refusal(400, f"Too many cumulative requests sent ({self.actions_used} > {allowed})")

    def _ack(self, order: SimOrder, instrument: Instrument) -> Row:
        venue, is_buy = self._venue, order.side is BUY
        size, price = instrument.size_text(order.lots), instrument.price_text(order.price_ticks)
        state = (
            "resting" if order.status is OrderStatus.OPEN else "filled" if order.filled_lots else "canceled"
        )
        shared = {"symbol": instrument.symbol, "timestamp": venue.now_ns() // MS}
        if self._quirks.version == "A" and not venue.is_spot:
            shared["price"] = price
            if order.order_id % 2:  # A documents two acks, so it serves them in turn.
                ids = {"order_id": order.order_id, "client_order_id": order.client_id}
                terms = {"is_buy": is_buy, "size": size, "order_type": "limit"}
                progress = {"state": state, "filled": instrument.size_text(order.filled_lots)}
                return {"status": "ok", **ids, **terms, **progress, **shared}
            state = "open" if state == "resting" else state
        terms = {"side": "BUY" if is_buy else "SELL", "type": "LIMIT", "origQty": size, **shared}
        if self._quirks.acks_pending:
            return {"success": True, "orderId": None, "status": "pending", **terms}
        return {"success": True, "orderId": order.order_id, "status": state, **terms}


def _on_steps(instrument: Instrument, price: Decimal, size: Decimal) -> tuple[int, int]:
    if price % (step := price_step(instrument, price)) or price % instrument.tick:
        raise Refusal(400, f"Price must be divisible by {plain(step)}")
    if size % instrument.lot:
        raise Refusal(400, "Order has invalid size")
    if price * size < instrument.min_notional:
        raise Refusal(400, "Order must have minimum value of $10")
    return instrument.ticks(price), instrument.lots(size)


def _field(body: Row, name: str, *types: type) -> Any:
    if name not in body:
        raise _invalid(name, "field required")
    if type(body[name]) not in types:
        raise _invalid(name, "wrong type")
    return body[name]


def _invalid(name: str, problem: str) -> Refusal:
    return Refusal(422, [{"loc": ["body", name], "msg": problem, "type": "value_error"}])
