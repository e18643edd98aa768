import copy
import re
from collections import deque
from decimal import Decimal
from types import SimpleNamespace

import msgspec
import pytest
from prometheus_client import generate_latest

from halfspread import Quote
from halfspread.engine.book import BookSide
from halfspread.engine.events import Balance, Control, Outcome, PositionReport
from halfspread.engine.units import MS, SECOND
from halfspread.live.observe.markouts import Markouts
from halfspread.live.observe.metrics import METRICS, registry_for
from halfspread.live.observe.monitor import PnlHistory
from halfspread.live.observe.status import equity
from halfspread.live.observe.timings import Timings
from tests.support.operated import get, metric, operated_bot
from tests.support.rig import ETH, MARKET, VENUE, Rig
from tests.support.shared import ROOT
from tests.support.wire import stage, still_simulator, until


@pytest.fixture
async def server():
    async with still_simulator("sodex-perps") as simulator:
        yield simulator


def scrape(operated):
    return generate_latest(registry_for(operated.monitor)).decode()


def dump(value, seen):
    """Everything that can be reached from the core, as plain values."""
    if isinstance(value, dict):
        return {key: dump(item, seen) for key, item in value.items()}
    if isinstance(value, list | tuple | deque):
        return [dump(item, seen) for item in value]
    if isinstance(value, msgspec.Struct | set):
        return copy.deepcopy(value)
    if isinstance(value, BookSide):  # It builds its levels on the first read.
        return value.best, value.top()
    if not type(value).__module__.startswith(("halfspread.engine", "halfspread.risk")):
        return value
    if id(value) in seen or type(value).__name__ == "Bus":
        return None
    seen.add(id(value))
    names = getattr(value, "__slots__", None) or list(getattr(value, "__dict__", ()))
    return {name: dump(getattr(value, name), seen) for name in names}


async def test_metrics_agree_with_the_venue_and_reading_changes_nothing(server, tmp_path):
    async with operated_bot(server, tmp_path, "risk.max_drawdown=50") as operated:
        bot, exchange = operated.bot, server.exchange
        bot.engine.markets[MARKET].plots["edge"] = 0.5
        await until(lambda: "halfspread_today_pnl{" in scrape(operated))
        await until(lambda: len(exchange.open_orders) == 4)
        stage(server, "fill")
        await until(lambda: metric(scrape(operated), "markout_volume_total"))
        await until(lambda: metric(scrape(operated), "open_orders") == len(exchange.open_orders) == 4)
        text, (market,) = scrape(operated), server.markets.values()
        assert metric(text, "position") == float(market.position) != 0
        assert metric(text, "fills_total", liquidity="maker") == 1
        assert metric(text, "orders_ended_total", outcome="filled") == 1
        assert metric(text, "pnl") == pytest.approx(float(exchange.cash + market.position * 2500))
        assert metric(text, "today_pnl") == metric(text, "lifetime_pnl") == metric(text, "pnl")
        assert metric(text, "plot", name="edge") == 0.5 and metric(text, "loss_limit", scope=MARKET) == 50
        assert metric(text, "loss_limit_left") == pytest.approx(50 + min(0, metric(text, "pnl")))
        assert metric(text, "quote_price", side="buy") < 2500 < metric(text, "quote_price", side="sell")
        assert metric(text, "book_spread_ratio") == pytest.approx(0.2 / 2500)
        assert metric(text, "ack_seconds_count", action="place") >= 2

        # An hour on, every rate window has run out, and a careless read would expire it in the core.
        before, real_clock = dump(bot.engine, set()), bot.clock
        bot.clock = SimpleNamespace(now_ns=lambda: real_clock.now_ns() + 3600 * SECOND)
        later = scrape(operated)
        operated.monitor.status()
        assert "has not decided" in operated.monitor.health_problem()
        bot.clock = real_clock
        operated.monitor.readiness_problem()
        assert dump(bot.engine, set()) == before
        assert metric(later, "book_usable") == 0 and metric(later, "book_age_seconds") >= 3600
        assert metric(later, "rate_limit_headroom_ratio", limit="orders_per_minute") == 1
        assert metric(text, "rate_limit_headroom_ratio", limit="orders_per_minute") < 1

        documented = set(re.findall(r"^\| `(\w+)`", (ROOT / "docs/monitoring.md").read_text(), re.M))
        served = set(re.findall(r"^# TYPE halfspread_((?!process_)\w+)", text, re.M))
        assert served == {name for name in documented if name.islower()} >= set(METRICS)


async def test_trouble_shows_in_the_metrics(server, tmp_path):
    async with operated_bot(server, tmp_path) as operated:
        await until(lambda: len(server.exchange.open_orders) == 4)
        stage(server, "outage", seconds=600)
        await until(lambda: metric(scrape(operated), "reconnects_total"))
        await until(lambda: metric(scrape(operated), "unknown_order_age_seconds") > 0)
        assert metric(scrape(operated), "quoting") == 0
        assert (await get(operated, "readyz"))[0] == 503
        stage(server, "outage", seconds=0)


async def test_health_follows_the_core_and_readiness_the_quotes(server, tmp_path):
    async with operated_bot(server, tmp_path, live=False) as operated:
        bot, monitor = operated.bot, operated.monitor
        await until(lambda: not monitor.readiness_problem())
        assert await get(operated, "readyz") == (200, "ok\n")
        for path in ("", "metrics", "healthz", "readyz", "status.json"):
            assert (await get(operated, path, "POST"))[0] == 405

        bot.driver.apply(Control(bot.clock.now_ns(), "halt", "a test"))
        await until(lambda: "halted" in monitor.readiness_problem())
        assert [(await get(operated, path))[0] for path in ("healthz", "readyz")] == [200, 503]
        assert metric(scrape(operated), "risk_state", state="halted") == 1

        bot.driver._schedule = lambda: None  # The loop still turns, but nothing calls the core.
        await until(monitor.health_problem)
        status, text = await get(operated, "healthz")
        assert status == 503 and "has not decided" in text
        del bot.driver._schedule
        bot.driver.start()

        (quoter,) = bot.engine.quoters.values()
        quoter.strategy.quote = lambda market: 1 / 0
        bot.driver.apply(Control(bot.clock.now_ns(), "resume"))
        await until(lambda: "strategy failed" in monitor.readiness_problem())


def test_markouts_value_fills_at_the_later_mid_and_skip_a_bad_book():
    rig = Rig()
    bid, ask = sorted(rig.rest(Quote.bid(999, 0.5), Quote.ask(1001, 0.2)), key=lambda o: o.price_ticks)
    markouts = Markouts(rig.engine)
    markouts.add(rig.fill(bid))
    markouts.add(rig.fill(ask))
    rig.touch = (9979, 9981)
    rig.step(0.9)
    markouts.measure(rig.now_ns)
    assert markouts.totals[MARKET, 1].volume == 0
    rig.step(0.1)
    markouts.measure(rig.now_ns)
    total = markouts.totals[MARKET, 1]
    assert (total.gain, total.loss, total.volume) == pytest.approx((0.2 * 3, 0.5 * 1, 699.7))

    rig.step(9)  # Too late for the 5 s horizon.
    markouts.measure(rig.now_ns)
    rig.feeds_book = False
    rig.step(20)
    markouts.measure(rig.now_ns)
    assert [
        (markouts.totals[MARKET, s].volume, len(markouts.totals[MARKET, s].waiting)) for s in (5, 30)
    ] == [(0, 0)] * 2


def test_timings_run_from_the_tick_to_the_batch_and_on_to_its_reply():
    rig = Rig()
    rig.intents = [Quote.bid(999, 0.5)]
    (batch,) = rig.step()
    timings = Timings(rig.engine, SimpleNamespace(now_ns=lambda: rig.now_ns + 2 * MS))
    timings.on_decision(rig.now_ns, [batch])
    second = msgspec.structs.replace(batch, request_id=batch.request_id + 1)
    timings.on_decision(rig.now_ns, [second])  # No book has arrived since the last.
    rig.apply, rig.now_ns = timings.on_event, rig.now_ns + 32 * MS
    rig.reply(batch, Outcome.ACCEPTED)
    rig.reply(second, Outcome.ACCEPTED)
    text = generate_latest(timings.tick_to_send).decode() + generate_latest(timings.ack).decode()
    assert (metric(text, "tick_to_send_seconds_sum"), metric(text, "ack_seconds_sum")) == (0.002, 0.06)


def test_equity_is_cash_plus_what_is_held():
    perps = Rig(position="2")
    assert equity(perps.account) is None
    perps.apply(PositionReport(perps.now_ns, perps.now_ns, MARKET, Decimal(2), Decimal(900)))
    spot = Rig(instruments=[msgspec.structs.replace(ETH, spot=True, base="ETH")], position="2")
    for rig in (perps, spot):
        rig.apply(Balance(rig.now_ns, VENUE, rig.now_ns, "USDC", Decimal(500)))
        rig.apply(Balance(rig.now_ns, VENUE, rig.now_ns, "ETH", Decimal(2)))
    assert (equity(perps.account), equity(spot.account)) == (700, 2500)


def test_the_pnl_history_spans_the_whole_run_in_bounded_room():
    history = PnlHistory(most_points=10)
    for second in range(10_000):
        history.offer(second * SECOND, second)
    assert 5 <= len(history.points) <= 10 and history.points[0] == (0, 0) and history.points[-1][1] > 8_000
