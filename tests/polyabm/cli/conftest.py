import sys
from types import SimpleNamespace

import pytest

from polyabm.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds a small model file and table."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "fox_habits", raising=False)
    (tmp_path / "m.toml").write_text(
        'model = "predator-prey"\nsteps = 2\n[parameters]\nsize = 4\nstart_density = 0.2\n'
    )
    (tmp_path / "o.csv").write_text("time,species,x,y,count\n1,prey,1,1,1\n2,predator,*,*,2\n")

    def run(line, status=0):
        capsys.readouterr()
        code = main(line.split())
        out, err = capsys.readouterr()
        assert code == status, err
        if status and "--traceback" not in line:
            assert err.startswith("polyabm: ") and err.count("\n") == 1, err
        return SimpleNamespace(out=out, err=err)

    return run
