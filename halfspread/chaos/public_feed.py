"""A market as the bot is shown it: with our orders in the book, late and in buckets, and at times broken."""

from collections import deque
from collections.abc import Callable, Iterator
from decimal import Decimal

import msgspec

from halfspread.chaos.stubs import Stubs
from halfspread.chaos.venue import FaultyVenue
from halfspread.chaos.world import World
from halfspread.engine import events as ev
from halfspread.engine.instruments import BUY, SELL, SIDES, Instrument, Side
from halfspread.engine.units import MS, SECOND

BUCKET = Decimal("0.1")  # Of price, on a venue that has them.

_DEPTH = 20
_BOOK_FAULTS = {"book_gap": 6, "stale_book": 20, "late_book": 15, "crossed_book": 6}  # Their most seconds.

Levels = dict[Side, dict[int, int]]


class PublicFeed:
    def __init__(
        self,
        name: str,
        venue: FaultyVenue,
        world: World,
        generate: Callable[[Instrument], Iterator[ev.MarketData]],
        stubs: Stubs,
    ) -> None:
        self._name, self._venue, self._market = name, venue, venue.exchange.markets[name]
        self._schedule, self._dice, self._referee, self._deliver = world
        self._generate, self._stubs = generate, stubs
        self._sends_deltas = not venue.rules.bucketed_book and world.dice.random() < 0.5
        # Our orders at the latest updates. The oldest are the ones shown.
        self._ours: deque[list[tuple[Side, int, int]]] = deque(maxlen=world.dice.randint(1, 3))
        self._shown: Levels = {}
        self._sequence = 0
        self._fault, self._fault_until_ns = "", 0
        self._is_connected = False
        self._needs_snapshot = True
        self._spell = 0  # Late updates of an earlier one are dropped.
        self._events = generate(self._market.instrument)
        self._next = next(self._events)
        self._schedule.call_at(self._next.recv_ns, self._play)

    def resubscribe(self) -> None:
        self._needs_snapshot = True

    def set_connected(self, up: bool) -> None:
        if self._is_connected and not up:
            self._deliver(ev.BookGap(0, self._schedule.time_ns, self._name, "disconnected"))
            self._referee.showed_bad_book(self._name, "disconnected", self._schedule.time_ns)
            self._needs_snapshot, self._fault = True, ""
            self._spell += 1
        self._is_connected = up

    def relist(self) -> None:
        """The same market from here on, in its new ticks and lots."""
        due_ns = self._next.recv_ns
        self._events = self._generate(self._market.instrument)
        self._next = next(event for event in self._events if event.recv_ns >= due_ns)
        self._ours.clear()
        self.set_connected(False)

    def strike(self) -> None:
        self._stubs.strike(is_feed_out=bool(self._fault) or not self._is_connected)
        if self._fault or self._needs_snapshot:
            return
        now_ns, limits = self._schedule.time_ns, self._referee.evidence.markets[self._name].plan.limits
        for fault, most_s in _BOOK_FAULTS.items():
            if self._dice.strikes(fault):
                self._fault, self._fault_until_ns = fault, now_ns + self._dice.up_to(most_s * SECOND)
                self._referee.note(self._name, fault)
                plain_ms = {
                    "stale_book": limits.max_book_age_ms,
                    "late_book": limits.max_book_delay_ms + 1000,
                }
                # The next update, which shows a gap or a cross, is due within half a second.
                plain_ns = now_ns + int((plain_ms.get(fault, 0) + 500) * MS)
                self._referee.showed_bad_book(self._name, fault.replace("book", "").strip("_"), plain_ns)
                if fault == "book_gap":
                    self._sequence += 1
                    if not self._sends_deltas:
                        self._deliver(ev.BookGap(0, now_ns, self._name, "a frame was lost"))
                return

    def _play(self) -> None:
        now_ns, venue = self._schedule.time_ns, self._venue
        while (event := self._next).recv_ns <= now_ns:
            if isinstance(event, ev.BookUpdate):
                event = self._stubs.put_into(event, self._market.instrument)
            venue.exchange.on_market(event, now_ns)
            if not isinstance(event, ev.Trade):
                self._referee.on_market(self._name)
            if isinstance(event, ev.BookUpdate):
                self._publish(self._levels(event), now_ns)
            elif self._is_connected:
                self._deliver(msgspec.structs.replace(event, venue_ns=now_ns + venue.clock_step_ns))
            self._next = next(self._events)
        self._schedule.call_at(event.recv_ns, self._play)

    def _levels(self, others: ev.BookUpdate) -> Levels:
        levels = {
            BUY: dict(zip(others.bid_ticks, others.bid_lots, strict=True)),
            SELL: dict(zip(others.ask_ticks, others.ask_lots, strict=True)),
        }
        market = self._market
        self._ours.append([(o.side, o.price_ticks, o.open_lots) for o in market.matcher.resting])
        for side, ticks, lots in self._ours[0]:
            if not market.matcher.crosses(side, ticks):
                levels[side][ticks] = levels[side].get(ticks, 0) + lots
        width = int(BUCKET / market.instrument.tick) if self._venue.rules.bucketed_book else 1
        for side in SIDES:
            if width > 1 or len(levels[side]) > _DEPTH:
                buckets: dict[int, int] = {}
                for ticks in sorted(levels[side], reverse=side is BUY):
                    bucket = ticks // width * width  # Both sides round down, so the book often locks.
                    buckets[bucket] = buckets.get(bucket, 0) + levels[side][ticks]
                levels[side] = dict(list(buckets.items())[:_DEPTH])
        return levels

    def _publish(self, levels: Levels, now_ns: int) -> None:
        if self._fault and now_ns >= self._fault_until_ns:
            # After a gap in deltas, it is for the bot to ask for a snapshot.
            self._needs_snapshot |= not (self._fault == "book_gap" and self._sends_deltas)
            self._fault = ""
            self._spell += 1
        fault = self._fault
        if (
            not self._is_connected
            or fault == "stale_book"
            or (fault == "book_gap" and not self._sends_deltas)
        ):
            return
        if fault == "crossed_book":
            ticks = int(float(self._market.price) / self._market.instrument.tick_float) // 10 * 10
            levels[BUY][ticks + 50] = levels[SELL][ticks - 50] = 777
        is_snapshot = not self._sends_deltas or (self._needs_snapshot and not fault)
        changes = levels if is_snapshot else {s: dict.fromkeys(self._shown[s], 0) | levels[s] for s in SIDES}
        self._shown, self._sequence = levels, self._sequence + 1
        bids, asks = changes[BUY], changes[SELL]
        sides = list(bids), list(bids.values()), list(asks), list(asks.values())
        venue_ns = now_ns + self._venue.clock_step_ns
        update = ev.BookUpdate(0, venue_ns, self._name, is_snapshot, *sides, self._sequence)
        if fault == "late_book":
            late_ms = self._referee.evidence.markets[self._name].plan.limits.max_book_delay_ms + 500
            self._schedule.call_at(now_ns + int(late_ms * MS), self._deliver_late, update, self._spell)
            return
        self._deliver(update)
        if is_snapshot and not fault:
            self._needs_snapshot = False
            self._referee.showed_good_book(self._name)

    def _deliver_late(self, update: ev.BookUpdate, spell: int) -> None:
        if spell == self._spell:
            self._deliver(update)
