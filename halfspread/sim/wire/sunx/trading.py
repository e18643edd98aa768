"""SunX's trade calls."""

import re
from decimal import Decimal
from typing import Any

from halfspread.engine.events import OrderStatus
from halfspread.engine.instruments import BUY, SELL
from halfspread.engine.units import MS
from halfspread.sim.model.exchange import SimMarket
from halfspread.sim.model.matching import SimOrder, TimeInForce
from halfspread.sim.wire.state import VenueState
from halfspread.sim.wire.sunx import messages
from halfspread.sim.wire.sunx.limits import Limits
from halfspread.sim.wire.sunx.lookup import Lookup, whole_number
from halfspread.sim.wire.sunx.messages import Row
from halfspread.sim.wire.sunx.quirks import Quirks
from halfspread.sim.wire.sunx.refusals import Refusal

LEVERAGES = [1, 2, 3, 5, 10, 20, 50]

_MOST_IN_BATCH = 10
_SIDES = {"buy": BUY, "sell": SELL}
_TIMES_IN_FORCE: dict[tuple[str, str], TimeInForce] = {
    ("post_only", ""): "post_only",
    ("post_only", "gtc"): "post_only",
    ("limit", ""): "gtc",
    ("limit", "gtc"): "gtc",
    ("limit", "ioc"): "ioc",
}
_DONE = {"code": 200, "message": "成功"}


class Trading:
    def __init__(self, venue: VenueState, quirks: Quirks, lookup: Lookup, limits: Limits) -> None:
        self._venue = venue
        self._quirks = quirks
        self._lookup = lookup
        self._limits = limits
        self._cancelling: list[SimOrder] = []

    def on_block(self) -> None:
        """A cancel takes effect after its reply, and the order can fill until then."""
        cancelling, self._cancelling = self._cancelling, []
        for order in cancelling:
            self._venue.exchange.cancel(order, self._venue.now_ns())

    def place_batch(self, body: Any) -> list[Row]:
        results = []
        for item in _batch(body):
            try:
                results.append(_DONE | self.place(item))
            except Refusal as refusal:
                client_id = item.get("client_order_id") if isinstance(item, dict) else None
                results.append(_failed(refusal) | {"order_id": None, "client_order_id": client_id})
        return results[::-1]

    def place(self, item: Any) -> Row:
        venue, market = self._venue, self._lookup.market_in(item)
        if venue.now_ns() < self._limits.ban_ends_ns:
            raise Refusal(1084, "Your contract API order placement is disabled for now.")
        if self._quirks.contract_status != 1:
            raise Refusal(1058, "This contract is under suspension.")
        if item.get("margin_mode") != "cross" or item.get("reduce_only", 0) not in (0, 1):
            raise Refusal(1067, "Illegal parameter.")
        if (item.get("position_side", "both") == "both") != (self._quirks.position_mode == "single_side"):
            raise Refusal(1499, "position_side does not fit the position mode.")
        if (side := _SIDES.get(str(item.get("side")))) is None:
            raise Refusal(1035, "Incorrect field of order direction.")
        time_in_force = _TIMES_IN_FORCE.get((str(item.get("type")), str(item.get("time_in_force", ""))))
        if time_in_force is None:
            raise Refusal(1034, "Incorrect field of order price type.")
        ticks, client_id = _price_ticks(item.get("price"), market), self._new_client_id(item)
        if not (lots := whole_number(item.get("volume"))):
            raise Refusal(1040, "Invalid amount, it must be a whole number of contracts.")
        reduce_only, name = bool(item.get("reduce_only")), market.instrument.market
        if reduce_only and market.instrument.size(lots) > -market.position * side:
            raise Refusal(1492, "Amount of Reduce Only order exceeds the amount available to close.")
        affordable = reduce_only or venue.exchange.can_afford(name, side, ticks, lots)
        if venue.faults.take("refuse_order") or not affordable:
            raise Refusal(1047, "Insufficient margin available.")
        self._limits.count_placed(venue.now_ns())
        return messages.ids(
            venue.exchange.place(
                name, client_id, side, ticks, lots, time_in_force, venue.now_ns(), reduce_only=reduce_only
            )
        )

    def cancel_batch(self, body: Any) -> list[Row]:
        self._lookup.market_in(body)
        key = "order_id" if body.get("order_id") else "client_order_id"
        if not all(isinstance(value, str) for value in _batch(body.get(key))):
            raise Refusal(1067, f"Illegal parameter {key}.")
        results = []
        for value in body[key]:
            try:
                results.append(_DONE | self.cancel({"contract_code": body["contract_code"], key: value}))
            except Refusal as refusal:
                results.append(_failed(refusal) | {key: value})
        return results[::-1]

    def cancel(self, body: Any) -> Row:
        order = self._lookup.order_in(body)
        if order.status is OrderStatus.FILLED:
            raise Refusal(1063, "The order has been executed.")
        if order.status is not OrderStatus.OPEN:
            raise Refusal(1071, "Repeated cancellation. Your order has been canceled.")
        if order in self._cancelling:
            raise Refusal(1062, "Cancelling. Please be patient.")
        self._cancelling.append(order)
        return messages.ids(order)

    def cancel_after(self, body: Any) -> Row:
        now_ns = self._venue.now_ns()
        if not isinstance(body, dict) or body.get("on_off") not in ("0", "1"):
            raise Refusal(1067, "Illegal parameter on_off.")
        if (timeout_ms := whole_number(body.get("time_out", "5000"))) < 5000:
            raise Refusal(1067, "Illegal parameter time_out.")
        fire_ns = now_ns + timeout_ms * MS if body["on_off"] == "1" else None
        self._venue.exchange.cancel_all_ns = fire_ns
        return {"current_time": str(now_ns // MS), "trigger_time": str((fire_ns or 0) // MS)}

    def set_leverage(self, body: Any) -> Row:
        market = self._lookup.market_in(body)
        if (leverage := whole_number(body.get("lever_rate"))) not in LEVERAGES:
            raise Refusal(1037, "The leverage is invalid.")
        if market.matcher.resting:
            raise Refusal(1045, "Unable to switch leverage due to open orders.")
        market.leverage = leverage
        return {"contract_code": market.instrument.symbol, "margin_mode": "cross", "lever_rate": leverage}

    def _new_client_id(self, item: Row) -> str:
        if item.get("client_order_id") is None:
            return ""
        if not 0 < (client_id := whole_number(item["client_order_id"])) < 2**63:
            raise Refusal(1065, "The client_order_id must be a positive 64-bit integer.")
        if self._venue.exchange.find(client_id=str(client_id)):
            self._venue.nonce_errors += 1
            raise Refusal(1050, "Customers order number is repeated.")
        return str(client_id)


def _batch(items: object) -> list[Any]:
    if not isinstance(items, list) or not items:
        raise Refusal(1067, "Illegal parameter: an array is expected.")
    if len(items) > _MOST_IN_BATCH:
        raise Refusal(1052, "The number exceeds the batch limit.")
    return items


def _failed(refusal: Refusal) -> Row:
    return {"code": refusal.code, "message": str(refusal)}


def _price_ticks(price: object, market: SimMarket) -> int:
    if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]{1,14})?", str(price)) or not Decimal(str(price)):
        raise Refusal(1069, "The price is invalid.")
    ticks, rest = divmod(Decimal(str(price)), market.instrument.tick)
    if rest:
        raise Refusal(1038, "The order price exceeds the precision limit.")
    return int(ticks)
