"""Compares the quotes wanted on one side with the orders working there."""

from typing import NamedTuple

from halfspread.engine.instruments import Side
from halfspread.engine.market import Level
from halfspread.engine.order import Order
from halfspread.engine.order_states import State


class Change(NamedTuple):
    rank: int  # 0 is the quote nearest the market.
    level: Level
    old: Order | None  # The open order that it takes the place of.


def diff_side(
    side: Side, wanted: list[Level], orders: list[Order], price_tolerance: float, size_tolerance: float
) -> tuple[list[Change], list[Order]]:
    """The quotes to send, and the orders to cancel. `wanted` is best first. Tolerances are shares.

    An order that is close enough stays, and keeps its place in the queue. One in flight or unknown holds
    its slot, so that no second order takes its place.
    """
    free = [order for order in orders if not order.cancel_wanted]
    missing: list[tuple[int, Level]] = []
    for rank, level in enumerate(wanted):
        ticks, lots, reduce_only = level
        match, nearest = None, ticks * price_tolerance
        for order in free:
            distance = abs(order.price_ticks - ticks)
            if distance > nearest or order.is_exit != reduce_only:
                continue
            if abs(order.resting_lots - lots) <= lots * size_tolerance:
                match, nearest = order, distance
        if match is None:
            missing.append((rank, level))
        else:
            free.remove(match)

    if not (missing or free):
        return [], []

    # A doubtful order keeps a slot even when unwanted, unless its replacement already holds that slot.
    for order in orders:
        is_doubtful = order.cancel_wanted and order.state is State.UNKNOWN
        if is_doubtful and not _is_replaced(order, orders):
            del missing[-1:]

    if len(free) > 1:
        free.sort(key=lambda order: -side * order.price_ticks)
    cancels = free[len(missing) :]
    changes = [Change(rank, level, None) for rank, level in missing[len(free) :]]
    for (rank, level), order in zip(missing, free, strict=False):
        if order.state is State.OPEN:
            changes.append(Change(rank, level, order))
        elif order.state is State.UNKNOWN:
            cancels.append(order)
    return changes, cancels


def _is_replaced(order: Order, orders: list[Order]) -> bool:
    return any(other.replaces == order.client_id for other in orders)
