"""A slice of `tools.sweep_questions`: random models from every feature, and every question put to each."""

import pytest

from tools.sweep_questions import check, draw
from tools.trials import Trial


@pytest.mark.parametrize("seed", range(12))
def test_any_answers(seed):
    check(trial := Trial(), draw(seed))
    assert trial.faults == trial.hangs == trial.refusals == []
