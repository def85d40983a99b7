import json
import shlex

import pytest

from jaxfilter.cli.main import run


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line, code=0):
        with pytest.raises(SystemExit) as ended:
            run(shlex.split(line))
        printed = capsys.readouterr()
        assert ended.value.code == code, printed.err
        return (json.loads(printed.out) if "--json" in line else printed.out), printed.err

    return call
