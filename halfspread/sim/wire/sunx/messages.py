"""The simulator's orders, fills, positions and balance as SunX writes them."""

from decimal import Decimal
from typing import Any

import msgspec

from halfspread.engine.events import OrderStatus
from halfspread.engine.units import MS, US, ZERO, plain
from halfspread.sim.model import exchange
from halfspread.sim.model.exchange import Exchange, SimFill, SimMarket
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire.state import VenueState

Row = dict[str, Any]

FIRST_ORDER_ID = 1_500_000_000_000_000_001  # Too big for a float.

encode = msgspec.json.Encoder(decimal_format="number").encode

_FORCED_ORDER_TYPES = {exchange.LIQUIDATED: "3", exchange.DELEVERAGED: "22"}
_CANCEL_REASONS = {
    "": "",
    exchange.USER_CANCEL: "Limit order cancelation by the client",
    exchange.TIMER_CANCEL: "Order cancelation due to API timeout",
    exchange.SELF_TRADE: " Self trading prevention",
}


def ids(order: SimOrder) -> Row:
    return {"order_id": str(order.order_id), "client_order_id": order.client_id or str(order.order_id)}


def order_row(order: SimOrder, market: SimMarket) -> Row:
    instrument = market.instrument
    if order.status is OrderStatus.OPEN:
        state = "partially_filled" if order.filled_lots else "new"
    elif order.status is OrderStatus.FILLED:
        state = "filled"
    else:  # A post-only order that would cross is cancelled, not rejected.
        state = "partially_canceled" if order.filled_lots else "canceled"
    average = order.filled_value / instrument.size(order.filled_lots) if order.filled_lots else ZERO
    return {
        "id": str(order.order_id - FIRST_ORDER_ID + 7001),
        **ids(order),
        "contract_code": instrument.symbol,
        "side": order.side.name.lower(),
        "position_side": "both",
        "type": "post_only" if order.time_in_force == "post_only" else "limit",
        "time_in_force": "ioc" if order.time_in_force == "ioc" else "gtc",
        "price": instrument.price_text(order.price_ticks),
        "price_match": None,
        "volume": str(order.lots),
        "state": state,
        "margin_mode": "cross",
        "lever_rate": market.leverage,
        "order_source": "api",
        "reduce_only": order.reduce_only,
        "trade_volume": str(order.filled_lots),
        "trade_avg_price": plain(average),
        "trade_turnover": plain(order.filled_value),
        "cancel_reason": _CANCEL_REASONS.get(order.reason, "Order cancelation by system"),
        "created_time": str(order.created_ns // MS),
        "updated_time": str(order.updated_ns // MS),
    }


def _fill_fields(fill: SimFill, market: SimMarket) -> Row:
    return {
        "contract_code": market.instrument.symbol,
        "order_id": str(fill.order_id),
        "trade_id": str(fill.time_ns // US),  # A match number, which the fills of one moment share.
        "position_side": "both",
        "trade_price": plain(fill.price),
        "trade_volume": str(fill.lots),
        "trade_turnover": plain(fill.price * fill.size),
        "created_time": str(fill.time_ns // MS),
        "updated_time": str(fill.time_ns // MS),
    }


def read_fill_row(fill: SimFill, market: SimMarket) -> Row:
    """It has a fee and no client id."""
    return _fill_fields(fill, market) | {
        "id": str(fill.trade_id + 9000),
        "side": fill.order.side.name.lower(),
        "role": "MAKER" if fill.is_maker else "TAKER",
        "order_type": _FORCED_ORDER_TYPES.get(fill.order.reason, "1"),
        "trade_fee": plain(fill.fee),
        "fee_currency": "USDT",
    }


def pushed_fill_row(fill: SimFill, market: SimMarket) -> Row:
    """It has a client id and no fee, and calls the side `direction`."""
    row = _fill_fields(fill, market) | ids(fill.order)
    return row | {
        "id": f"{row['trade_id']}-{fill.order_id}-{fill.trade_id}",
        "direction": fill.order.side.name.lower(),
        "role": "maker" if fill.is_maker else "taker",
    }


def position_row(venue: VenueState, market: SimMarket) -> Row:
    volume = str(market.instrument.lots(abs(market.position)))
    return {
        "contract_code": market.instrument.symbol,
        "position_side": "both",
        "direction": "sell" if market.position < 0 else "buy",
        "margin_mode": "cross",
        "volume": volume,
        "available": volume,
        "open_avg_price": plain(market.entry_price),
        "mark_price": plain(market.price),
        # Where no price would liquidate it, SunX shows a negative one.
        "liquidation_price": plain(venue.exchange.liquidation_price(market) or Decimal(-1)),
        "profit_unreal": plain(market.unrealized_pnl),
        "lever_rate": market.leverage,
        "adl_risk_percent": None,
        "updated_time": str(venue.now_ns() // MS),
    }


def balance_row(books: Exchange, state: str) -> Row:
    """The totals are zero, as on an account with one collateral."""
    equity = books.wallet + sum((market.unrealized_pnl for market in books.markets.values()), ZERO)
    coin = {"currency": "USDT", "equity": plain(equity), "available": plain(books.available)}
    return {"state": state, "equity": "0", "available_margin": "0", "details": [coin]}
