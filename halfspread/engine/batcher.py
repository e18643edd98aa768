"""Packs orders into as few calls as a venue allows, paying the limiter as each one is added."""

from itertools import pairwise

from halfspread.engine.account import Account
from halfspread.engine.limiter import Priority
from halfspread.engine.order import Order
from halfspread.engine.requests import Action, Batch
from halfspread.engine.rules import Costs, VenueRules


class _Lane:
    """The calls of one action."""

    def __init__(self, action: Action, most_orders: int, spans_markets: bool, rules: VenueRules) -> None:
        self.most_orders, self.spans_markets = most_orders, spans_markets
        self.filling: dict[str, Batch] = {}  # By market, or under "" where a call spans markets.
        totals = [{}, *(rules.cost(action, size + 1) for size in range(most_orders or 1))]
        # What growing a batch of each size by one order costs.
        self.extra_costs: list[Costs] = [
            {name: tokens - paid.get(name, 0) for name, tokens in total.items()}
            for paid, total in pairwise(totals)
        ]


class Batcher:
    def __init__(self, account: Account) -> None:
        self._account = account
        rules = account.rules
        shapes = {
            Action.CANCEL: (rules.max_cancel_batch, rules.cancel_spans_markets),
            Action.REPLACE: (rules.max_replace_batch, rules.cancel_spans_markets),
            Action.PLACE: (rules.max_place_batch, rules.place_spans_markets),
        }
        self._lanes = {action: _Lane(action, *shape, rules) for action, shape in shapes.items()}
        self._cancels: list[Batch] = []
        self._others: list[Batch] = []

    def ready_ns(self, action: Action, market: str, priority: Priority, now_ns: int) -> int:
        """When the budget allows one more order."""
        lane = self._lanes[action]
        batch = lane.filling.get("" if lane.spans_markets else market)
        return self._account.limiter.ready_ns(
            lane.extra_costs[len(batch.orders) if batch else 0], priority, now_ns
        )

    def add(self, action: Action, order: Order) -> None:
        account, lane = self._account, self._lanes[action]
        key = "" if lane.spans_markets else order.market
        if (batch := lane.filling.get(key)) is None:
            batch = lane.filling[key] = Batch(account.next_request_id(), account.venue, action, [])
            (self._cancels if action is Action.CANCEL else self._others).append(batch)
        account.limiter.hold(lane.extra_costs[len(batch.orders)])
        batch.orders.append(order.spec())
        if len(batch.orders) >= lane.most_orders:
            del lane.filling[key]

    def take(self) -> list[Batch]:
        """The finished batches, cancels first."""
        batches, self._cancels, self._others = self._cancels + self._others, [], []
        for batch in batches:
            self._lanes[batch.action].filling.clear()
        return batches
