"""Fixtures that several test files share."""

import shlex

import pytest

from bulkq.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a line of the command in an empty folder, checks its status, and gives its output and its errors."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        code = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert code == status, err
        return out, err

    return command
