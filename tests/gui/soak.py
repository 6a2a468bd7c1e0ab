"""The long runs. pytest takes this file only when it is named, as scripts/soak does."""

import pytest
from scenes import noisy
from user import assert_cycles_leak_nothing
from wandering import Wanderer


def test_two_hundred_cycles_leak_nothing(user):
    assert_cycles_leak_nothing(user, noisy(), 200)


@pytest.mark.windowless
@pytest.mark.parametrize("seed", range(100, 112))
def test_many_random_sequences(user, seed):
    Wanderer(user, seed).wander(150)


def test_a_random_sequence_in_a_window(user):
    Wanderer(user, 99).wander(150)
