"""Random plans of every kind of fault. `make bench ARGS=networks` runs 2,000 of them."""

import pytest

from tests.support.random_fault_plans import check_plan
from tests.support.runs import quick_then_slow


@pytest.mark.parametrize("number", quick_then_slow(3, 150))
def test_a_run_ends_and_claims_only_what_is_true(number):
    check_plan(number)
