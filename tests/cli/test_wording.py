"""Remedies, in the words of the command."""

import json
import re
from pathlib import Path

import pytest
import typer

from bulkq import limits
from bulkq.cli import app, wording
from bulkq.errors import LimitError, Remedy
from bulkq.planning.metrics import parse_metric
from bulkq.questions import asking as questions

FLAGS = {
    name: {flag for part in each.params for flag in part.opts}
    for name, each in typer.main.get_command(app).commands.items()
}
PYTHON = re.compile(r'\w\(\)|\w="|bulkq\.\w|(?<!--)\btol\b')
HARD = "--rate 1 --service lognorm:s=0.5,scale=1 --servers 2"  # No numerical method takes it.


def test_every_remedy_has_words():
    assert set(wording.USUAL) == set(Remedy)
    assert set(wording.OWN) <= set(FLAGS)


@pytest.mark.parametrize("name", FLAGS)
def test_the_words_name_only_what_exists(name):
    for words in (wording.USUAL | wording.OWN.get(name, {})).values():
        (meant,) = re.findall(r"bulkq (\w+)", words) or [name]
        assert set(re.findall(r"--[\w-]+", words)) <= FLAGS[meant], words
        assert {limit.lower() for limit in re.findall(r"BULKQ_MAX_(\w+)", words)} <= set(limits.DEFAULTS)
        assert all(map(parse_metric, re.findall(r"'(.*)'", words)))
        assert not PYTHON.search(words)


@pytest.mark.parametrize(
    ("line", "words", "mended"),
    [
        ("solve --rate 2 --service 1", "with --horizon or --at", "--at 1"),
        ("simulate --rate 2 --service 1", "with --horizon or --at", "--horizon 1 --replications 9"),
        ("check --rate 2 --service 1", "add --at TIMES", "--at 1 --seed 1"),
        ("solve --rate 0.2 --batch 2 --service 1 --method bessel", "use --method auto", "--method auto"),
        ("solve --rate 0.9 --service 1 --method markov --tol 1e-20", "give a larger --tol", "--tol 1e-6"),
        (f"solve {HARD} --exact", "leave out --exact", None),
        (f"size {HARD} --vary buffer --target loss<=0.1 --exact", "leave out --exact", None),
    ],
)  # fmt: skip
def test_an_error_names_a_flag_that_mends_it(command, line, words, mended):
    error = command(line, 2)[1]
    assert words in error
    assert not PYTHON.search(error)
    if mended:
        command(f"{line} {mended}")


def test_a_limit_names_its_variable(command, monkeypatch):
    monkeypatch.setenv("BULKQ_MAX_OPERATIONS", "1e6")
    error = command("simulate --rate 0.5 --service 1", 2)[1]
    assert error.endswith("or raise the limit with BULKQ_MAX_OPERATIONS\n")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve --rate 0=1,1=2 --period 2 --max-batch 4 --service 1 --tol 1e-2 --percentiles 50 --exact", "leave out"),
        ("simulate --rate 0.9 --service 1 --customers 100 --seed 1", "raise --customers"),
    ],
)  # fmt: skip
def test_notes_and_warnings_are_worded_in_every_format(command, line, words):
    notes = json.loads(command(f"{line} --json --report out.html")[0])["notes"]
    page = Path("out.html").read_text("utf-8").partition("Methods and errors")[2].partition("<footer>")[0]
    for text in (" ".join(notes), "".join(command(line)), command(f"{line} --csv")[1], page):
        assert words in text
        assert not PYTHON.search(re.sub("<.*?>", "", text))


def test_the_reasons_of_a_check_are_worded(command, monkeypatch):
    def refuse(*arguments, **options):
        raise LimitError("it is too hard", Remedy.LARGER_TOL, Remedy.MORE_STATES)

    monkeypatch.setattr("bulkq.planning.check.simulate", refuse)
    for style in ("", "--json", "--csv"):
        out = command(f"check --rate 0.5 --service 1 {style}")[0]
        assert "it is too hard: use bulkq solve with a larger --tol, or raise the limit with BULKQ_MAX_STATES" in out


def test_the_reasons_of_a_sizing_are_worded(command, monkeypatch):
    solve = questions.steady

    def refuse_one(queue, **options):
        if queue.servers == 1:
            raise LimitError("it is too hard", Remedy.LARGER_TOL)
        return solve(queue, **options)

    monkeypatch.setattr(questions, "steady", refuse_one)
    line = "size --rate 0.5 --service 1 --vary servers --target wait.mean<=0.5"
    texts = [command(f"{line} {style}")[0] for style in ("--report out.html", "--json", "--csv")]
    for text in (*texts, Path("out.html").read_text("utf-8")):
        assert "it is too hard: give a larger --tol" in text
        assert Remedy.LARGER_TOL not in text


def test_the_reasons_of_a_sweep_are_worded(command):
    out = command("sweep --service lognorm:s=0.5,scale=1 --servers 2 --grid rate=1,3 --metrics number.mean --exact")[0]
    assert "leave out --exact" in out
    assert not PYTHON.search(out)


def test_a_users_text_is_not_taken_for_a_remedy(command):
    assert "simulate().toml" in command("solve 'use simulate().toml'", 2)[1]


@pytest.mark.parametrize("search", ["size --vary buffer --target loss<=0.1", "sweep --grid buffer=1,2 --metrics loss"])
def test_a_replay_without_a_log_is_refused_in_flags(command, search):
    assert "--method replay needs a log" in command(f"{search} --rate 0.5 --service 1 --method replay", 2)[1]
