"""A jump sells our position, and the fill is reported after the new book. The gain between was never ours."""

import msgspec
import pytest

from halfspread import Side
from tests.support.world import A, World


@pytest.mark.parametrize("jumps_after_s", [0, 0.1, 0.2])
@pytest.mark.parametrize("late_s", [0, 0.2, 1])
def test_a_fill_that_comes_after_the_price_makes_no_drawdown(late_s, jumps_after_s):
    world = World("strategy.order_size=9", "risk.max_position=9", "risk.max_drawdown=10", held={A: 9})
    world.play(jumps_after_s)
    pnls = [world.pnl()]
    venue, held_back = world.simulation.venues["main"], []
    push = venue.push
    if late_s:
        venue.push = held_back.append
    world.refusing.add(A)  # So that the jump finds no second ask.
    world.fill(Side.SELL)
    world.move(101.5)
    pnls.append(world.pnl())
    world.play(late_s)
    venue.push = push
    for event in held_back:
        push(msgspec.structs.replace(event, recv_ns=world.now_ns))
    world.play(3)
    pnls.append(world.pnl())
    assert world.position() == 0
    assert pnls == sorted(pnls)
    assert world.state()[0] == "active", world.alerts()
