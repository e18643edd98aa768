"""Tells a venue from a simulator of it, so that a recording can say which it holds."""

from urllib.parse import urlsplit

import aiohttp

from halfspread.connectors.settings import VenueSettings, is_loopback
from halfspread.data.source import Source
from halfspread.engine.errors import InputError

_TIMEOUT_S = 10


async def source_of(settings: VenueSettings) -> Source:
    if settings.kind == "external":
        return Source("program", settings.kind)
    if settings.endpoint and await _is_simulator(settings.endpoint):
        return Source("simulator", settings.kind, synthetic=True)
    if getattr(settings, "network", None) == "testnet":
        return Source("venue", f"{settings.kind} testnet", synthetic=True)
    return Source("venue", settings.kind)


async def _is_simulator(endpoint: str) -> bool:
    """Simulators listen only on loopback, but so may a tunnel to a venue, so the server is asked."""
    url = urlsplit(endpoint)
    if not is_loopback(url.hostname or ""):
        return False
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT_S)) as session,
            session.get(f"{url.scheme}://{url.netloc}/_sim/state", allow_redirects=False) as reply,
        ):
            return reply.status == 200 and reply.content_type == "application/json"
    except (aiohttp.ClientError, TimeoutError) as error:
        cause = str(error) or "it did not answer"
        raise InputError(f"cannot tell whether {endpoint} is a simulator: {cause}") from error
