"""A slice of `tools.sweep_questions`: random models from every feature, and every question put to each."""

import pytest

from tools.sweep_questions import check, draw
from tools.trials import Trial

# The quickest of the first hundred. With each that has refusals are the questions that have no answer.
ANSWERED = (13, 16, 17, 20, 25, 32, 33, 35, 43, 46, 50, 51, 66, 70, 76, 78, 88, 89)
REFUSED = {
    12: {"at_arrival"},  # Every client is present, so none can send batch 0.
    52: {"steady", "sweep"},  # The last rate is 0, so nobody waits.
    53: {"transient", "at_arrival"},  # The buffer is surely full by then, so nobody waits.
}


@pytest.mark.parametrize("seed", [*ANSWERED, *REFUSED])
def test_every_question_that_has_an_answer_gets_it(seed):
    """The check counts as a fault any refusal for which it cannot find the reason in the model."""
    check(trial := Trial(), draw(seed)._replace(rtol=0.3, settles=seed == 13))
    assert trial.faults == trial.hangs == []
    assert {refusal.split()[0] for refusal in trial.refusals} == REFUSED.get(seed, set())
