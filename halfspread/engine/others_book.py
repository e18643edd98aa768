"""A live book with our own orders taken out.

The book and the news of our orders come on different streams. So a book may not show a new order yet, and
may still show one that has ended. At each of our prices we know the least and the most that can be ours.
Within those bounds, the others' size is taken to have changed as little as it could.
"""

import math
from dataclasses import dataclass

from halfspread.engine.book import BookSide, OrderBook
from halfspread.engine.events import BookUpdate
from halfspread.engine.instruments import BUY, SELL, Side
from halfspread.engine.order import Order
from halfspread.engine.order_states import State
from halfspread.engine.units import BPS, SECOND

_BOOK_LAG_NS = 2 * SECOND  # A book this much newer than a change of our order shows that change.
_FEED_DEPTH = 20  # The fewest levels that any venue sends of a deep book.
_SURE_VOTES = 10
_WIDEST_BUCKET = 10 * BPS  # The few levels of a thin book can all be round by chance.
_MOST_FOOTPRINTS = 2000  # Should the book stop coming.


@dataclass(slots=True, eq=False)
class _Footprint:
    order: Order
    most_lots: int  # The most of it that a book can still show.
    lots: int  # What rested when we last looked.
    resized_ns: int = 0
    seen: bool = False

    def advance(self, as_of_ns: int, now_ns: int) -> None:
        order = self.order
        if (lots := order.resting_lots if order.is_live else 0) != self.lots:
            self.lots, self.resized_ns = lots, now_ns if order.is_live else order.changed_ns
        if (
            lots > self.most_lots
            or as_of_ns > self.resized_ns + _BOOK_LAG_NS
            or order.state is State.REJECTED
        ):
            self.most_lots = lots

    def must_show(self, as_of_ns: int) -> bool:
        return self.order.state is State.OPEN and as_of_ns > self.order.changed_ns + _BOOK_LAG_NS

    def least_lots(self, as_of_ns: int) -> int:
        if not self.lots or self.order.state is not State.OPEN:
            return 0
        return self.lots if self.seen or self.must_show(as_of_ns) else 0


class OthersSide:
    """Reads like a `BookSide`."""

    def __init__(self, shown: BookSide) -> None:
        self.side = shown.side
        self.best = 0
        self._shown = shown
        self._ours: dict[int, int] = {}  # Lots by the price at which the book shows them.
        self._footprints: list[_Footprint] = []
        self._up_votes = 0  # How often our asks have shown in the bucket above them, less the one below.
        self._best_lots = 0
        self._is_out_of_sight = False  # Our orders fill the whole depth, and the best is from memory.

    @property
    def is_rounded_away(self) -> bool:
        return self.side is BUY or self._up_votes > 0

    def lots(self, ticks: int) -> int:
        if self._is_out_of_sight and ticks == self.best:
            return self._best_lots
        return self._shown.lots(ticks) - self._ours.get(ticks, 0)

    def top(self, depth: int | None = None) -> list[tuple[int, int]]:
        if self._is_out_of_sight:
            return [(self.best, self._best_lots)][:depth]
        ours = self._ours
        levels = self._shown.top(None if depth is None else depth + len(ours))
        return [(ticks, lots - ours.get(ticks, 0)) for ticks, lots in levels if lots > ours.get(ticks, 0)][
            :depth
        ]

    def add(self, order: Order, bucket_ticks: int) -> None:
        lots = order.resting_lots
        is_leftover = order.state is State.OPEN  # It was in the book before we knew it for ours.
        self._footprints.append(_Footprint(order, lots, lots, seen=is_leftover))
        del self._footprints[:-_MOST_FOOTPRINTS]
        for ticks in self._levels_of(order, bucket_ticks) if is_leftover else ():
            if self.lots(ticks) >= lots:
                self._ours[ticks] = self._ours.get(ticks, 0) + lots
                self._find_best()
                break

    def lots_at_our_prices(self, bucket_ticks: int) -> dict[int, int]:
        return {
            ticks: self.lots(ticks)
            for footprint in self._footprints
            for ticks in self._levels_of(footprint.order, bucket_ticks)
        }

    def take_ours_out(self, before: dict[int, int], bucket_ticks: int, as_of_ns: int, now_ns: int) -> None:
        """`before` is the others' size at our prices, as it was before the update."""
        self._ours = {}
        for footprint in self._footprints:
            footprint.advance(as_of_ns, now_ns)
        if bucket_ticks > 1 and self.side is SELL:
            self._count_votes(bucket_ticks, as_of_ns)
        likely: dict[int, list[_Footprint]] = {}
        perhaps: dict[int, int] = {}
        for footprint in self._footprints:
            places = self._levels_of(footprint.order, bucket_ticks)
            ticks, other = (places[-1], places[0]) if self._up_votes > 0 else (places[0], places[-1])
            likely.setdefault(ticks, []).append(footprint)
            if other != ticks and abs(self._up_votes) < _SURE_VOTES:
                likely.setdefault(other, [])
                perhaps[other] = perhaps.get(other, 0) + footprint.most_lots
        for ticks, footprints in likely.items():
            least = resting = most = 0
            for footprint in footprints:
                least += footprint.least_lots(as_of_ns)
                resting += footprint.lots
                most += footprint.most_lots
            shown = self._shown.lots(ticks)
            ours = _our_part(shown, before[ticks], least, resting, most + perhaps.get(ticks, 0))
            if ours:
                self._ours[ticks] = ours
            for footprint in footprints:
                if ours >= most:  # But a larger order of somebody else's is no sight of ours.
                    footprint.seen |= ours in (shown, shown - before[ticks])
                elif ours <= least and footprint.seen and not perhaps:  # The book has caught up with it.
                    footprint.most_lots = footprint.lots
        self._footprints = [footprint for footprint in self._footprints if footprint.most_lots]
        self._find_best()

    def _count_votes(self, bucket_ticks: int, as_of_ns: int) -> None:
        lots_at = self._shown.lots
        places = [self._levels_of(f.order, bucket_ticks) for f in self._footprints if f.must_show(as_of_ns)]
        votes = sum(bool(lots_at(place[-1])) - bool(lots_at(place[0])) for place in places)
        self._up_votes = min(max(self._up_votes + votes, -5 * _SURE_VOTES), 5 * _SURE_VOTES)

    def _levels_of(self, order: Order, bucket_ticks: int) -> tuple[int, ...]:
        """Bids are rounded down into buckets. Asks have been seen rounded either way."""
        lower = order.price_ticks - order.price_ticks % bucket_ticks
        return (lower,) if lower == order.price_ticks or self.side is BUY else (lower, lower + bucket_ticks)

    def _find_best(self) -> None:
        last_best, self.best, self._is_out_of_sight = self.best, self._shown.best, False
        if self.best not in self._ours:
            self._best_lots = self._shown.lots(self.best) if self._footprints else 1
        elif levels := self.top(1):
            ((self.best, self._best_lots),) = levels
        else:
            is_hidden = len(self._ours) >= _FEED_DEPTH and all(
                (t - last_best) * self.side > 0 for t in self._ours
            )
            self._is_out_of_sight = is_hidden and last_best > 0
            self.best = last_best if self._is_out_of_sight else 0


class OthersBook:
    def __init__(self, book: OrderBook, is_bucketed: bool) -> None:
        self._book = book
        self._is_bucketed = is_bucketed
        self._bucket_ticks = 1
        self.sides: dict[Side, OthersSide] = {BUY: OthersSide(book.bids), SELL: OthersSide(book.asks)}

    def add(self, order: Order) -> None:
        self.sides[order.side].add(order, self._bucket_ticks)

    def hidden_ticks(self, side: Side) -> int:
        """How much better than the bucket that shows it this side's best price can be."""
        is_plausible = self._bucket_ticks <= self.sides[side].best * _WIDEST_BUCKET
        return self._bucket_ticks - 1 if is_plausible and self.sides[side].is_rounded_away else 0

    def apply(self, update: BookUpdate, clock_offset_ns: int) -> None:
        if self._is_bucketed and update.is_snapshot:
            self._bucket_ticks = _bucket_ticks(update)
        bids, asks, bucket_ticks = self.sides[BUY], self.sides[SELL], self._bucket_ticks
        bids_before, asks_before = (
            bids.lots_at_our_prices(bucket_ticks),
            asks.lots_at_our_prices(bucket_ticks),
        )
        self._book.apply(update)
        as_of_ns = min(update.recv_ns, update.venue_ns - clock_offset_ns)
        bids.take_ours_out(bids_before, bucket_ticks, as_of_ns, update.recv_ns)
        asks.take_ours_out(asks_before, bucket_ticks, as_of_ns, update.recv_ns)


def _our_part(shown: int, others_before: int, least: int, resting: int, most: int) -> int:
    """Orders come and go whole. So it is best if others' size has not changed, and next if it has gone."""
    whole = (least, resting, most)
    if shown - others_before in whole:
        return shown - others_before
    return shown if shown in whole else min(shown, most, max(least, shown - others_before))


def _bucket_ticks(snapshot: BookUpdate) -> int:
    """The venue does not say. It is the largest power of ten that every price is a multiple of."""
    step, bucket = math.gcd(*snapshot.bid_ticks, *snapshot.ask_ticks), 1
    while step and step % (bucket * 10) == 0:
        bucket *= 10
    return bucket
