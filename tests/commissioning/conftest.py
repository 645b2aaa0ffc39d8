import sys

import pytest

from service.cli.app import main


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs a command line in this process, in `tmp_path`. Gives all that it printed."""

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["polysense", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = "".join(capsys.readouterr())
        assert ended.value.code == status, printed
        return printed

    monkeypatch.chdir(tmp_path)
    return run
