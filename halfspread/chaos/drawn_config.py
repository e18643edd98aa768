"""A config drawn from a seed: venues, markets, strategy, and limits both tight and loose."""

import json
import random
from collections.abc import Iterator
from typing import Any

# By kind, how it writes a coin's market.
_SYMBOLS = {
    "sodex-perps": "{}-USD",
    "sodex-spot": "v{}_vUSDC",
    "standx": "{}-USD",
    "gaiaex-perps": "{}",
    "gaiaex-spot": "{}/USDC",
    "sunx": "{}-USDT",
}
_COINS = ("ETH", "SOL", "BTC")
_STRATEGIES = ("ladder",) * 4 + ("cross_venue",) * 3 + ("grid", "maker_band", "glft", "avellaneda_stoikov")

Table = dict[str, Any]


def draw_config(seed: int) -> Table:
    """Consecutive seeds go through the venue kinds. The venues are named `one` and `two`."""
    rng = random.Random(f"config {seed}")
    kinds = list(_SYMBOLS)
    name, order_notional = rng.choice(_STRATEGIES), rng.choice((30, 100, 200))
    venues = {"one": _venue(kinds[seed % len(kinds)], rng.choice((1, 1, 1, 2, 3)))}
    config: Table = {"venues": venues, "strategy": _strategy(rng, name, order_notional)}
    if name == "cross_venue":
        venues["one"]["symbols"][1:] = []
        venues["two"] = _venue(rng.choice([kind for kind in kinds if kind != "gaiaex-spot"]), 1)
        hedge = config["strategy"]["hedge_market"] = f"two:{venues['two']['symbols'][0]}"
        config["markets"] = {hedge: {"quote": False}}
    elif rng.random() < 0.1:
        venues["two"] = _venue(rng.choice(kinds), 1)
    config["risk"] = _risk(rng, order_notional)
    config["execution"] = _some(
        rng,
        0.3,
        price_tolerance_bps=(0, 2),
        use_replace=(False,),
        cancel_timer_s=(7, 15),
        reconcile_interval_s=(5, 15),
    )
    config["risk"] |= _some(rng, 0.1, max_rejects=(1, 3))
    return config


def as_toml(config: Table) -> str:
    def lines(table: Table, prefix: str) -> Iterator[str]:
        for key, value in table.items():
            name = prefix + (json.dumps(key) if ":" in key else key)
            if isinstance(value, dict):
                yield from lines(value, f"{name}.")
            else:
                yield f"{name} = {json.dumps(value)}\n"

    return "".join(lines(config, ""))


def _venue(kind: str, markets: int) -> Table:
    return {"kind": kind, "symbols": [_SYMBOLS[kind].format(coin) for coin in _COINS[:markets]]}


def _strategy(rng: random.Random, name: str, order_notional: int) -> Table:
    table: Table = {"name": name, "order_notional": order_notional}
    table |= _some(rng, 0.2, stop_loss_bps=(15, 60), take_profit_bps=(10, 40), max_slippage_bps=(3, 50))
    if name == "cross_venue":
        unhedged = order_notional * rng.choice((1, 2, 5))
        return table | {"edge_bps": rng.choice((2, 6)), "max_unhedged_notional": unhedged}
    table |= _some(rng, 0.25, flatten_after_s=(0, 3, 15))
    if name == "ladder":
        table |= {"levels": rng.choice((1, 1, 1, 2, 2, 3, 3, 5, 20)), "spread_bps": rng.choice((4, 8, 20))}
        return table | {"level_step_bps": rng.choice((1, 3))} | _some(rng, 0.5, skew_bps=(0.3, 2))
    if name == "grid":
        return table | {"levels": rng.choice((1, 3, 6)), "level_step_bps": rng.choice((4, 10))}
    if name == "maker_band":
        return table | {"fair_price": "mid", "distance_bps": 3, "min_distance_bps": 0.5}
    return table | {"warmup_s": 5, "min_spread_bps": 3}


def _risk(rng: random.Random, order_notional: int) -> Table:
    def orders(*counts: float) -> tuple[float, ...]:
        return tuple(round(order_notional * count, 2) for count in counts)

    losses = orders(0.005, 0.02, 0.1)
    table: Table = {
        "max_order_notional": rng.choice(orders(0.6, 2, 2, 10)),
        "max_position_notional": rng.choice(orders(1.5, 2.5, 5, 30)),
        "pause_s": rng.choice((3, 8)),
        "burst_window_s": rng.choice((3, 10)),
    }
    table |= _some(rng, 0.4, on_halt=("flatten",))
    table |= _some(
        rng,
        0.15,
        max_position=(0.05, 0.3),
        max_open_orders=(2, 3, 8),
        price_band_bps=(15, 50, 500),
        max_book_age_ms=(2000, 4000),
        max_book_delay_ms=(1000,),
        max_daily_loss=losses,
        max_drawdown=losses,
        min_liquidation_distance_bps=(0, 400),
        max_move_bps=(20, 80),
        max_fills=(3, 10),
    )
    table["account"] = _some(rng, 0.3, max_gross_notional=orders(2, 4, 10)) | _some(
        rng,
        0.1,
        max_open_orders=(6, 12),
        min_available_balance=orders(0.1, 1),
        max_daily_loss=losses,
        max_drawdown=losses,
    )
    table["total"] = _some(rng, 0.1, max_daily_loss=losses, max_drawdown=losses)
    return table


def _some(rng: random.Random, chance: float, **choices: tuple[Any, ...]) -> Table:
    return {key: rng.choice(values) for key, values in choices.items() if rng.random() < chance}
