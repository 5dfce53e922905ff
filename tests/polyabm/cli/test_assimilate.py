from pathlib import Path

import polyabm

HEADER = "time,species,x,y,count\n"
FIRST = "1,prey,1,1,1\n2,predator,*,*,2\n"
SECOND = "3,prey,0,1,0\n4,predator,*,*,1\n"
COMMAND = "assimilate m.toml o.csv --jobs 1 --state"
SETTINGS = "--window 1 --lag 1 --chains 2 --draws 10 --thin 1 --warmup 2 --seed 1"


def draws(path):
    return polyabm.load(path).data["posterior"].to_dataset()


def test_new_rows_a_growing_table_and_an_interruption_give_one_result(cli, monkeypatch):
    assert "stream is at time 2" in cli(f"{COMMAND} parts.npz {SETTINGS}").out
    Path("o.csv").write_text(HEADER + SECOND)  # past the model file's steps
    cli(f"{COMMAND} parts.npz --out parts.nc")

    Path("o.csv").write_text(HEADER + FIRST + SECOND)
    save = polyabm.Assimilation.save

    def interrupted(stream, path):
        save(stream, path)
        if stream.time == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(polyabm.Assimilation, "save", interrupted)
    assert "stream is at time 1" in cli(f"{COMMAND} whole.npz {SETTINGS} --steps 1").out
    assert "run the same command again" in cli(f"{COMMAND} whole.npz {SETTINGS}", 130).err
    cli(f"{COMMAND} whole.npz {SETTINGS}")
    assert "Nothing is new" in cli(f"{COMMAND} whole.npz --out whole.nc").out
    assert draws("whole.nc").equals(draws("parts.nc"))


def test_refusals_leave_the_saved_stream_as_it_was(cli):
    cli(f"{COMMAND} s.npz {SETTINGS}")
    before = Path("s.npz").read_bytes()
    for rows, flags, message in [
        ("2,prey,0,0,1\n3,prey,0,0,1\n", "", "o.csv, row 2: time 2 is out of order"),
        ("3,predator,*,*,0\n4,predator,1,1,1\n", "", "no trajectory of the model fits"),
        (SECOND, "--lag all", "was begun with lag = 1"),
        (SECOND, "--out s.npz", "two outputs"),
    ]:
        Path("o.csv").write_text(HEADER + rows)
        assert message in cli(f"{COMMAND} s.npz {flags}", 1).err
        assert Path("s.npz").read_bytes() == before
    Path("o.csv").write_text(HEADER + "1990,prey,0,0,1\n")
    assert "give --start" in cli(f"{COMMAND} years.npz", 1).err
