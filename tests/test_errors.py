"""An error holds its cause and its remedies as data."""

import copy
import pickle

import pytest

import bulkq as bq
from bulkq.errors import Message, Remedy

BURSTS = bq.Poisson(0.1, batch=3)


@pytest.mark.parametrize(
    ("remedies", "text"),
    [
        ((), "late"),
        (("a",), "late: a"),
        (("a", "", "b", "a"), "late: a, or b"),
        ((("a", "b"), "c"), "late: a, b, or c"),
    ],
)
def test_the_message_lists_each_remedy_once(remedies, text):
    error = bq.LimitError("late", *remedies)
    assert (str(error), error.args, error.cause) == (text, (text,), "late")


def test_only_named_remedies_are_worded_anew():
    message = Message("the column is called use simulate()", "use simulate() ", Remedy.AUTO, Remedy.TRANSIENT)
    worded = message.after("in a.csv, ").worded({Remedy.SIMULATE: "no", Remedy.AUTO: "", Remedy.TRANSIENT: "give --at"})
    assert worded == "in a.csv, the column is called use simulate(): use simulate() , or give --at"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda error: pickle.loads(pickle.dumps(error))])
def test_a_copy_keeps_the_data(clone):
    error = bq.UnsupportedError("no method", "wait", Remedy.SIMULATE)
    for each in (clone(error), clone(error.message)):
        assert (str(each), each.cause, each.remedies) == (str(error), "no method", ("wait", Remedy.SIMULATE))
        assert each.remedies[1] is Remedy.SIMULATE


@pytest.mark.parametrize(
    ("queue", "cause", "remedies"),
    [
        (bq.Queue(BURSTS, bq.Empirical([0.5, 1.5]), 2), "several servers", [Remedy.SIMULATE]),
        (
            bq.Queue(bq.Poisson(bq.Schedule({0: 0.1, 1: 0.2})), bq.Exponential(mean=1)),
            "does not repeat",
            ["give the schedule a period", Remedy.TRANSIENT, Remedy.SIMULATE],
        ),
    ],
)
def test_a_refusal_offers_the_ways_that_would_work(queue, cause, remedies):
    with pytest.raises(bq.UnsupportedError) as refusal:
        bq.steady(queue)
    assert cause in refusal.value.cause
    assert list(refusal.value.remedies) == remedies


def test_a_limit_names_itself():
    with bq.allow(memory=10), pytest.raises(bq.LimitError) as refusal:
        bq.transient(bq.Queue(BURSTS, bq.Erlang(50, 1.0)), 1.0)
    assert refusal.value.remedies[-2:] == (Remedy.MORE_MEMORY, Remedy.SIMULATE)
