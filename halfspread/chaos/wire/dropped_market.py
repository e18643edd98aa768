"""A market that leaves the config for one life of the bot, and what is promised of it meanwhile."""

import dataclasses
from decimal import Decimal

import msgspec

from halfspread.chaos.oracles.evidence import Evidence
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.config.model import Config
from halfspread.engine.units import plain


def without(config: Config, market: MarketRecord) -> Config:
    settings = config.venues[market.venue]
    symbols = tuple(symbol for symbol in settings.symbols if symbol != market.instrument.symbol)
    return dataclasses.replace(
        config,
        venues=config.venues | {market.venue: msgspec.structs.replace(settings, symbols=symbols)},
        market_plans={
            k: plan for k, plan in config.market_plans.items() if k.casefold() != market.name.casefold()
        },
    )


def check_start_without(
    market: MarketRecord, evidence: Evidence, alerts: list[str], last_known_size: Decimal, *, is_excused: bool
) -> None:
    """As the bot is about to trade. `is_excused`: a fault may have kept its cancels from the venue."""
    about_it = [alert for alert in alerts if market.name in alert]
    has_warned = any("may still be resting" in alert for alert in about_it)
    if market.orders and not (has_warned and is_excused):
        detail = f"{len(market.orders)} orders still rest as the bot starts without it"
        evidence.violation("dropped market", market.name, detail)
    size = f"held {plain(last_known_size)} "
    if market.position and last_known_size and not any(size in alert for alert in about_it):
        evidence.violation("dropped market", market.name, f"no alert tells of the {market.position:f} left")
