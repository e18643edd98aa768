"""The simulated venue's messages. Where none is documented, B serves GaiaEx's style and A Hyperliquid's."""

from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from halfspread.engine.events import OrderStatus
from halfspread.engine.instruments import BUY, Instrument
from halfspread.engine.units import MS, plain
from halfspread.sim.model.exchange import SimFill, SimMarket
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire.gaiaex.lookup import Lookup
from halfspread.sim.wire.gaiaex.quirks import Quirks
from halfspread.sim.wire.state import VenueState

Row = dict[str, Any]

COLLATERAL = "USDC"


def decimals(value: Decimal) -> int:
    return len(plain(value).partition(".")[2])


def price_step(instrument: Instrument, price: Decimal) -> Decimal:
    """Hyperliquid's rule, and never finer than the feed's tick."""
    finest = Decimal(10) ** (decimals(instrument.lot) - (8 if instrument.spot else 6))
    five_figures = min(Decimal(1), Decimal(10) ** (price.adjusted() - 4))
    return max(finest, five_figures, instrument.tick)


class Messages:
    def __init__(self, venue: VenueState, quirks: Quirks, lookup: Lookup) -> None:
        self._venue = venue
        self._quirks = quirks
        self._lookup = lookup

    def open_order(self, order: SimOrder) -> Row:
        """The documented spot row: no client id and no filled size."""
        instrument = self._instrument(order)
        lots = order.open_lots if self._quirks.listed_size_shrinks else order.lots
        return {
            "orderId": order.order_id,
            "symbol": instrument.symbol,
            "side": "BUY" if order.side is BUY else "SELL",
            "type": "LIMIT",
            "origQty": instrument.size_text(lots),
            "price": instrument.price_text(order.price_ticks),
            "status": "NEW",
            "time": order.created_ns // MS,
        }

    def ended_order(self, order: SimOrder) -> Row:
        instrument = self._instrument(order)
        if self._quirks.version == "B":
            sizes = {"origQty": order.lots, "executedQty": order.filled_lots}
            texts = {key: instrument.size_text(lots) for key, lots in sizes.items()}
            return {**self.open_order(order), **texts, "status": order.status.value.upper()}
        nested = {
            "coin": instrument.symbol,
            "side": "B" if order.side is BUY else "A",
            "limitPx": instrument.price_text(order.price_ticks),
            "sz": instrument.size_text(order.open_lots),
            "origSz": instrument.size_text(order.lots),
            "oid": order.order_id,
            "timestamp": order.created_ns // MS,
        }
        status = "badAloPxRejected" if order.status is OrderStatus.REJECTED else order.status.value
        return {"order": nested, "status": status, "statusTimestamp": order.updated_ns // MS}

    def fill(self, fill: SimFill) -> Row:
        instrument, is_buy = self._instrument(fill.order), fill.order.side is BUY
        name = self._lookup.listed_name(instrument)
        time_ms = fill.time_ns // MS
        iso_time = datetime.fromtimestamp(time_ms / 1000, UTC).isoformat(timespec="milliseconds")
        shared = {
            "time": iso_time if self._quirks.iso_times else time_ms,
            "fee": plain(fill.fee),
            "feeToken": instrument.base if fill.fee_in_base else COLLATERAL,
        }
        if self._quirks.version == "B":
            ids = {"orderId": fill.order_id, "tradeId": fill.trade_id, "symbol": name}
            amounts = {"price": plain(fill.price), "qty": plain(fill.size)}
            return {**ids, "side": "BUY" if is_buy else "SELL", **amounts, "isMaker": fill.is_maker, **shared}
        ids = {"oid": fill.order_id, "tid": fill.trade_id * 2654435761 % 2**32, "coin": name}  # Not ordered.
        amounts = {"px": plain(fill.price), "sz": plain(fill.size)}
        return {**ids, "side": "B" if is_buy else "A", **amounts, "crossed": not fill.is_maker, **shared}

    def positions(self) -> list[Row]:
        held = [m for m in self._venue.markets.values() if m.position and not m.instrument.spot]
        return [self._position(market) for market in held]

    def _position(self, market: SimMarket) -> Row:
        symbol, entry = market.instrument.symbol, plain(market.entry_price)
        price = self._venue.exchange.liquidation_price(market)
        liquidation = plain(price) if price else None
        if self._quirks.version == "B":
            side = "LONG" if market.position > 0 else "SHORT"
            row = {"symbol": symbol, "side": side, "size": plain(abs(market.position)), "entryPrice": entry}
            return row | ({"liquidationPrice": liquidation} if liquidation else {})
        nested = {
            "coin": symbol,
            "szi": plain(market.position),
            "entryPx": entry,
            "liquidationPx": liquidation,
        }
        return {"type": "oneWay", "position": nested}

    def _instrument(self, order: SimOrder) -> Instrument:
        return self._venue.exchange.markets[order.market].instrument
