"""The recorded book's size, less what is gone although the recording still shows it."""

from halfspread.engine.book import BookSide, OrderBook
from halfspread.engine.events import Trade
from halfspread.engine.instruments import Side


class Liquidity:
    """What our orders have traded with at a level stays gone until that level's size changes."""

    def __init__(self, book: OrderBook) -> None:
        self._book = book
        self.used: dict[tuple[Side, int], tuple[int, int]] = {}  # By side and ticks: lots shown, and used.

    def take(
        self, side: Side, price_ticks: int, lots: int, last_trade: Trade | None
    ) -> list[tuple[int, int]]:
        """Uses up to so many lots for an order on `side`, best price first, and gives (ticks, lots)."""
        levels, fills = self._book.of(side.opposite), []
        for ticks, shown in _within_reach(levels, price_ticks):
            _, used = self.used.get((levels.side, ticks), (shown, 0))
            if (size := min(lots, shown - used - self._traded_lots(side, ticks, shown, last_trade))) > 0:
                self.used[levels.side, ticks] = shown, used + size
                fills.append((ticks, size))
                if not (lots := lots - size):
                    break
        return fills

    def forget_changed_levels(self) -> None:
        of = self._book.of
        self.used = {key: lots for key, lots in self.used.items() if of(key[0]).lots(key[1]) == lots[0]}

    def _traded_lots(self, side: Side, ticks: int, shown: int, trade: Trade | None) -> int:
        """What another taker has had of a level, by a trade that the book does not show yet."""
        if trade is None or trade.taker_side is not side or trade.venue_ns <= self._book.venue_ns:
            return 0
        if ticks == trade.price_ticks:
            return trade.lots
        return shown if (trade.price_ticks - ticks) * side > 0 else 0


def _within_reach(levels: BookSide, price_ticks: int) -> list[tuple[int, int]]:
    """(ticks, lots), best first. Few orders reach far, so the whole of a deep book is seldom looked at."""
    depth = 4
    while len(top := levels.top(depth)) == depth and (top[-1][0] - price_ticks) * levels.side > 0:
        depth *= 8
    return [(ticks, lots) for ticks, lots in top if (ticks - price_ticks) * levels.side >= 0]
