"""Plays tapes through the unchanged core and fill model, and leaves out what neither could notice.

An event may be skipped only if all that it would do is change the book, the last trade and a count. Whoever
gives the core more to do for each event must say so in `Engine.heeds_books_from_ns` or `heeds_trades`.
tests/backtest/test_tape.py holds the whole state of the core and the venues to that of `Simulation.play`.
"""

from bisect import bisect_left, bisect_right

from halfspread.backtest.simulation import Simulation
from halfspread.backtest.tape.at_bot import BotCursor
from halfspread.backtest.tape.at_venue import VenueCursor
from halfspread.backtest.tape.tape import Tape
from halfspread.data.rows import SNAPSHOT, TRADE
from halfspread.runs.observer import SkippingObserver


class TapePlayer:
    """It makes a simulation's books positions in tapes, so that simulation can play nothing else."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._engine, self._schedule = simulation, simulation.engine, simulation.schedule
        self._wants_snapshot = simulation.wants_snapshot
        observers = [observer for observer in simulation.observers if isinstance(observer, SkippingObserver)]
        deliver = simulation.deliver if observers else simulation.engine.apply
        self._at_bot = {
            name: BotCursor(name, self._engine, deliver, observers) for name in self._engine.markets
        }
        self._at_venue = [VenueCursor(name, exchange) for name, exchange in simulation.exchanges.items()]
        self._next_touch = self._touch_ns = 0  # The first moment that a venue must be shown, and its time.

    @staticmethod
    def can_play(simulation: Simulation) -> bool:
        return all(isinstance(observer, SkippingObserver) for observer in simulation.observers)

    def play(self, tape: Tape) -> None:
        engine, schedule, at_bot = self._engine, self._schedule, list(self._at_bot.values())
        heeds_books_from_ns, deliver = engine.heeds_books_from_ns, self._simulation.deliver
        recv_ns, end_ns = tape.recv_ns, tape.end_ns
        last_act_ns = min(end_ns, recv_ns[len(tape.rows) - 1]) - 1  # Market data of the same time goes first.
        loud_rows = iter(self._open(tape))
        loud_row = next(loud_rows)
        loud_ns = recv_ns[loud_row]
        while True:
            row, bot_ns = loud_row, loud_ns  # The next that the bot must be shown as it comes.
            act_ns = engine.wake_ns if engine.wake_ns < schedule.next_ns else schedule.next_ns
            for cursor in at_bot:
                if cursor.next_ns <= act_ns:
                    heeded_ns = 0 if cursor.snapshots_due else heeds_books_from_ns(cursor.market)
                    if heeded_ns > cursor.next_ns:
                        act_ns = heeded_ns if heeded_ns < act_ns else act_ns
                    elif cursor.next_row < row:
                        row, bot_ns = cursor.next_row, cursor.next_ns
            if self._touch_ns <= act_ns and self._touch_ns <= bot_ns:
                if self._touch_ns >= end_ns:
                    break
                self._touch(tape)
            elif bot_ns <= act_ns:
                if bot_ns >= end_ns:
                    break
                self._show(tape, row)
                if row == loud_row:
                    loud_row = next(loud_rows)
                    loud_ns = recv_ns[loud_row]
            elif act_ns > last_act_ns:
                break
            elif schedule.next_ns == act_ns and schedule.next_callback != deliver:
                self._skip_venues_through(tape, act_ns)
                while schedule.next_ns == act_ns and schedule.next_callback != deliver:
                    schedule.run_next()
                self._look_ahead(tape)
            else:
                for cursor in at_bot:
                    if cursor.next_ns <= act_ns:
                        cursor.skip_through(act_ns)
                while schedule.next_ns == act_ns <= engine.wake_ns and schedule.next_callback == deliver:
                    schedule.run_next()
                if engine.wake_ns <= act_ns and engine.wake_ns < schedule.next_ns:
                    self._simulation.decide()
                    if self._wants_snapshot:
                        self._skip_venues_through(tape, schedule.time_ns)
                        self._look_ahead(tape)
        self._close(tape)

    def _show(self, tape: Tape, row: int) -> None:
        self._schedule.time_ns = tape.recv_ns[row]
        self._catch_up_bot(row)
        if tape.kind[row] <= SNAPSHOT:
            self._catch_up_bot(row + 1)
        else:
            self._engine.market_events -= tape.kind[row] == TRADE  # The tape has counted it.
            self._simulation.deliver(tape.event(row))

    def _open(self, tape: Tape) -> list[int]:
        """Gives the rows that the bot must be shown, and the end."""
        for at_bot in self._at_bot.values():
            at_bot.open(tape)
        for at_venue in self._at_venue:
            at_venue.open(tape, bisect_left(tape.moment_ns, tape.start_ns))
        self._look_ahead(tape)
        self._engine.market_events += tape.levels_and_trades
        return tape.loud_rows(
            [n for n, name in enumerate(tape.rows.markets) if self._engine.heeds_trades(name)]
        )

    def _close(self, tape: Tape) -> None:
        self._catch_up_bot(tape.rows_played)
        self._skip_venues_to(bisect_left(tape.moment_ns, tape.end_ns))
        for cursor in self._at_venue:
            cursor.settle_queues()
        if tape.rows_played == len(tape.rows):
            self._schedule.time_ns = tape.recv_ns[tape.rows_played - 1]

    def _catch_up_bot(self, before_row: int) -> None:
        for cursor in self._at_bot.values():
            if cursor.next_row < before_row:
                cursor.catch_up(before_row)

    def _skip_venues_to(self, moment: int) -> None:
        for cursor in self._at_venue:
            cursor.skip_to(moment)

    def _skip_venues_through(self, tape: Tape, time_ns: int) -> None:
        self._skip_venues_to(bisect_right(tape.moment_ns, time_ns, 0, self._next_touch))

    def _look_ahead(self, tape: Tape) -> None:
        for cursor in self._at_venue:
            cursor.look_ahead(cursor.name in self._wants_snapshot)
        self._next_touch = min([cursor.next_moment for cursor in self._at_venue])
        self._touch_ns = tape.moment_ns[self._next_touch]

    def _touch(self, tape: Tape) -> None:
        moment = self._next_touch
        self._skip_venues_to(moment)
        self._schedule.time_ns = now_ns = tape.moment_ns[moment]
        cursor = next(cursor for cursor in self._at_venue if cursor.next_moment == moment)
        message = cursor.play_next(now_ns)
        if message and cursor.name in self._wants_snapshot and cursor.book.is_whole:
            self._wants_snapshot.remove(cursor.name)
            self._at_bot[cursor.name].snapshots_due.append(message)
        self._look_ahead(tape)
