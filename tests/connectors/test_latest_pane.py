"""The rule for the latest pane, against loops that state it for a table and for a roll-up."""

import random

import numpy as np
import pytest

from beamsketch.connectors.latest_pane import NO_PANE, Panes, is_replaced, lies_within


def replaced(panes, sessions):
    """Each pane is a series, start, end, number, rows seen, whether it is early, and its arrival."""
    *columns, is_early, arrival = np.array(panes, np.int64).T
    return is_replaced(Panes(*columns, is_early != 0, arrival), sessions=sessions).tolist()


def test_of_two_panes_the_second_stands_unless_the_first_is_known_to_be_later():
    kinds = [
        (number, seen, early) for number in (NO_PANE, 0, 1) for seen in (1, 2) for early in (False, True)
    ]
    pairs = [(first, second) for first in kinds for second in kinds]
    panes = [(series, 0, 9, *pane, at) for series, pair in enumerate(pairs) for at, pane in enumerate(pair)]
    expected = []
    for (number, seen, early), (new_number, new_seen, new_early) in pairs:
        if NO_PANE in (number, new_number):
            stays = False
        elif early != new_early:
            stays = new_early
        else:
            stays = number > new_number and seen >= new_seen
        expected += [not stays, stays]
    assert replaced(panes, sessions=False) == expected


@pytest.mark.parametrize("seed", range(20))
def test_the_fullest_pane_of_the_widest_session_stands(seed):
    rng = random.Random(seed)
    drawn = {
        (
            rng.randrange(3),
            start := rng.randrange(-3, 6),
            start + rng.randint(1, 3),
            rng.randrange(3),
            rng.randrange(3),
        )
        for _ in range(25)
    }
    panes = [(*pane, False, pane[4] * 3 + pane[3]) for pane in drawn]

    def replaces(other, pane):
        if other[:3] == pane[:3]:
            return (other[4], other[3]) > (pane[4], pane[3])
        return other[0] == pane[0] and other[1] <= pane[1] and pane[2] <= other[2]

    assert replaced(panes, sessions=True) == [any(replaces(other, pane) for other in panes) for pane in panes]


def test_only_the_chosen_windows_of_the_same_series_hold_others():
    series, start, end = np.array([(0, 0, 9), (0, 0, 9), (0, 1, 2), (1, 1, 2), (1, 0, 9)]).T
    is_outer = np.array([True, False, False, False, False])
    assert lies_within(series, start, end, is_outer).tolist() == [False, False, True, False, False]
