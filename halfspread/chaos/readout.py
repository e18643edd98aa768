"""What a running core tells its user, in the form that the oracles judge."""

from halfspread.chaos.oracles.market_record import Status
from halfspread.engine.core import Engine
from halfspread.engine.instruments import BUY, SELL
from halfspread.engine.order_states import State


def statuses_of(engine: Engine) -> dict[str, Status]:
    """By market, the figures of `halfspread status`."""
    statuses = {}
    for name, market in engine.markets.items():
        live = [order.state for order in market.orders.values() if order.is_live]
        unknown = live.count(State.UNKNOWN)
        state, reason = engine.guard.state(market)
        activity = {BUY: market.activity(BUY), SELL: market.activity(SELL)}
        statuses[name] = Status(state, reason, activity, market.position.size, len(live) - unknown, unknown)
    return statuses


def signals_read_by(engine: Engine) -> list[str]:
    """The names that its strategies have asked for so far."""
    return sorted({name for quoter in engine.quoters.values() for name in quoter._surroundings.signal_names})
