"""A harsh synthetic market: thin and hollow books, trends and gaps. It says nothing about profit."""

import math
import random
from collections.abc import Callable, Iterator
from decimal import Decimal

from halfspread.engine.book import snapshot_of
from halfspread.engine.events import Mark, MarketData, Trade
from halfspread.engine.instruments import BUY, SELL, SIDES, Instrument, Side
from halfspread.engine.units import BPS, HOUR, MS, SECOND
from halfspread.sim.model.synthetic import START_PRICE

STEP_NS = 500 * MS
MARKET_FAULTS = ("trend", "price_gap", "hollow_book", "empty_side")

_DEPTH = 5
_VOLATILITY_BPS = 0.65  # Over one step.
_PULL_HOME_STEPS = 5000


def harsh_market(
    instrument: Instrument,
    seed: int,
    start_ns: int,
    storm_ns: int,
    note: Callable[[str, str], None] = lambda market, fault: None,
    funding_interval_ns: int = HOUR,
    warm_up_ns: int = 0,
    *,
    has_hollows: bool = True,
) -> Iterator[MarketData]:
    """Endless, and mild but for `storm_ns` after `warm_up_ns`. `note` hears of each of `MARKET_FAULTS`.

    The markets of one seed share a price, as a hedger expects, and each has a book of its own.
    """
    market = instrument.market
    rng = random.Random(f"book {seed} {market}")
    # In a thin book our own quotes are the best bid and ask.
    half_spread_bps, gap_bps, level_notional = rng.choice(((0, 0.8, 2000), (0, 0.8, 2000), (25, 6, 300)))
    level_lots = max(1, round(level_notional / START_PRICE / instrument.lot_float))
    hollow_chance = rng.choice((0, 0.015, 0.04)) * has_hollows
    funding_rate = Decimal(rng.choice(("0.0000125", "0.001", "-0.001")))
    hollow_side, hollow_bps, hollow_until_ns = BUY, 0.0, 0
    storm = range(warm_up_ns // STEP_NS + 1, (warm_up_ns + storm_ns) // STEP_NS)
    path = _price_path(random.Random(f"price {seed}"), storm, lambda fault: note(market, fault))
    for step, price in enumerate(path):
        now_ns, fair = start_ns + step * STEP_NS, price / instrument.tick_float
        if now_ns >= hollow_until_ns and step in storm and rng.random() < hollow_chance:
            hollow_side, hollow_bps = rng.choice(SIDES), rng.choice((60, 150, 400, math.inf))
            hollow_until_ns = now_ns + rng.choice((1, 1, 3, 12)) * STEP_NS
            note(market, "empty_side" if hollow_bps == math.inf else "hollow_book")
        levels: dict[Side, list[tuple[int, int]]] = {BUY: [], SELL: []}
        for side in SIDES:
            away_bps = half_spread_bps + (
                hollow_bps if side is hollow_side and now_ns < hollow_until_ns else 0
            )
            if away_bps < math.inf:
                best = math.floor(fair * (1 - side * away_bps * BPS)) + (side is SELL)
                gap = max(1, round(fair * gap_bps * BPS))
                for ticks in range(best, best - side * gap * _DEPTH, -side * gap):
                    lots = 1 + int(level_lots * (0.2 + 1.6 * rng.random()))
                    levels[side].append((instrument.valid_ticks(ticks, side), lots))
        yield snapshot_of(market, now_ns, now_ns, levels[BUY], levels[SELL])
        if step % 2 == 0 and not instrument.spot:
            next_funding_ns = (now_ns // funding_interval_ns + 1) * funding_interval_ns
            yield Mark(now_ns, now_ns, market, instrument.price(round(fair)), funding_rate, next_funding_ns)
        if rng.random() < 0.6:
            taker, trade_ns = rng.choice(SIDES), now_ns + rng.randrange(STEP_NS)
            reach_bps = rng.expovariate(1 / (4 if rng.random() < 0.4 else 0.5))
            ticks = math.floor(fair * (1 + taker * reach_bps * BPS)) + (taker is BUY)
            yield Trade(trade_ns, trade_ns, market, taker, ticks, 1 + int(level_lots * rng.expovariate(2)))


def _price_path(rng: random.Random, storm: range, note: Callable[[str], None]) -> Iterator[float]:
    trend_chance, gap_chance = rng.choice((0, 0.02, 0.05)), rng.choice((0, 0, 0.02))
    steps_a_second = SECOND // STEP_NS
    price, drift_bps, trend_until, step = START_PRICE, 0.0, 0, 0
    while True:
        yield price
        step += 1
        move_bps = rng.gauss(0, _VOLATILITY_BPS)
        if step in storm:
            if step >= trend_until and rng.random() < trend_chance:
                drift_bps = rng.choice(SIDES) * rng.choice((2, 5, 15))
                trend_until = step + rng.randint(3, 20) * steps_a_second
                note("trend")
            if rng.random() < gap_chance:
                move_bps += rng.choice(SIDES) * rng.choice((40, 150, 500))
                note("price_gap")
            move_bps += drift_bps * (step < trend_until)
            price += (START_PRICE - price) / _PULL_HOME_STEPS
        price *= 1 + move_bps * BPS
