"""StandX's records, written from the simulator's books."""

import time
from decimal import Decimal
from typing import Any

from halfspread.engine.events import OrderStatus
from halfspread.engine.instruments import Instrument
from halfspread.engine.units import ZERO, plain
from halfspread.sim.model.exchange import SimFill, SimFunding, SimMarket
from halfspread.sim.model.matching import SimOrder

Row = dict[str, Any]

COIN = "DUSD"
USER = "bsc_0x0000000000000000000000000000000000000001"
MAX_LEVERAGE = 40
MAX_OPEN_ORDERS = 100
_TIME_IN_FORCE = {"post_only": "alo", "gtc": "gtc", "ioc": "ioc"}


def rfc_3339(epoch_ns: int, digits: int = 6) -> str:
    seconds, fraction = divmod(epoch_ns, 10**9)
    text = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds))
    return f"{text}.{f'{fraction:09d}'[:digits]}Z" if digits else f"{text}Z"


def decimals(step: Decimal) -> int:
    return -step.adjusted()


def symbol_row(instrument: Instrument, status: str) -> Row:
    return {
        "symbol": instrument.symbol,
        "base_asset": instrument.base,
        "quote_asset": COIN,
        "price_tick_decimals": decimals(instrument.tick),
        "qty_tick_decimals": decimals(instrument.lot),
        "min_order_qty": instrument.size_text(instrument.min_lots),
        "max_order_qty": instrument.size_text(instrument.max_lots),
        "max_open_orders": str(MAX_OPEN_ORDERS),
        "def_leverage": "10",
        "max_leverage": str(MAX_LEVERAGE),
        "maker_fee": plain(instrument.maker_fee),
        "taker_fee": plain(instrument.taker_fee),
        "price_cap_ratio": "0.3",
        "price_floor_ratio": "0.3",
        "status": status,
    }


def order_row(order: SimOrder, market: SimMarket) -> Row:
    instrument = market.instrument
    filled = instrument.size(order.filled_lots)
    is_new = order.status is OrderStatus.OPEN and not filled
    return {
        "id": order.order_id,
        "cl_ord_id": order.client_id,
        "symbol": instrument.symbol,
        "side": order.side.name.lower(),
        "order_type": "limit",
        "time_in_force": _TIME_IN_FORCE[order.time_in_force],
        "status": "new" if is_new and order.order_id % 2 else order.status.value,
        "price": f"{instrument.price(order.price_ticks):f}",
        "qty": f"{instrument.size(order.lots):f}",
        "fill_qty": plain(filled),
        "fill_avg_price": plain(order.filled_value / filled) if filled else "0",
        "reduce_only": order.reduce_only,
        "leverage": str(market.leverage),
        "payload": None,
        "remark": "",
        "source": "user",
        "user": USER,
        "created_at": rfc_3339(order.created_ns, 9),
        "updated_at": rfc_3339(order.updated_ns, 9),
    }


def _fill_fields(fill: SimFill, market: SimMarket) -> Row:
    return {
        "id": fill.trade_id,
        "order_id": fill.order_id,
        "symbol": market.instrument.symbol,
        "side": fill.order.side.name.lower(),
        "price": f"{fill.price:f}",
        "qty": f"{fill.size:f}",
    }


def pushed_fill_row(fill: SimFill, market: SimMarket) -> Row:
    key = ("created_at", "time", "updated_at")[fill.trade_id % 3]
    when = {key: fill.time_ns // 10**6 if key == "time" else rfc_3339(fill.time_ns)}
    return _fill_fields(fill, market) | {"is_taker": not fill.is_maker} | when


def fill_row(fill: SimFill, market: SimMarket) -> Row:
    money = {"value": plain(fill.price * fill.size), "fee_qty": plain(fill.fee), "fee_asset": COIN}
    return _fill_fields(fill, market) | money | {"user": USER, "created_at": rfc_3339(fill.time_ns)}


def funding_row(payment: SimFunding, market: SimMarket) -> Row:
    return {
        "id": payment.payment_id,
        "user": USER,
        "asset": COIN,
        "symbol": market.instrument.symbol,
        "qty": plain(payment.amount),
        "txn_type": "funding_fee",
        "created_at": rfc_3339(payment.time_ns),
        "updated_at": rfc_3339(payment.time_ns),
    }


def initial_margin(market: SimMarket) -> Decimal:
    return round(abs(market.position) * market.entry_price / market.leverage, 9)


def position_row(
    market: SimMarket,
    margin_mode: str,
    added_margin: Decimal | None = None,
    cross_liquidation: Decimal | None = None,
) -> Row:
    """With `added_margin` as a read gives it, and without as a push does."""
    row = {
        "symbol": market.instrument.symbol,
        "qty": plain(market.position),
        "entry_price": plain(market.entry_price),
        "leverage": str(market.leverage),
        "margin_mode": margin_mode,
        "margin_asset": COIN,
        "initial_margin": plain(initial_margin(market)),
        "status": "open",
        "user": USER,
        "updated_at": "2025-01-01T00:00:00Z",  # The venue's stands still too.
    }
    if added_margin is not None:
        margin = initial_margin(market) + added_margin
        is_isolated = margin_mode == "isolated" and market.position
        liquidation = (
            max(ZERO, market.entry_price - margin / market.position) if is_isolated else cross_liquidation
        )
        row |= {"holding_margin": plain(margin), "liq_price": plain(round(liquidation or ZERO, 9))}
    return row
