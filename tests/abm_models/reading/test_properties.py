"""Seeded properties: any spelling reads back equal, and any bytes give a result or our own error."""

import datetime as dt
import io
import warnings

import numpy as np
import pandas as pd
import pytest

from abm_models import InputError, read_covariates, read_edges, read_observations
from abm_models.reading import read_captures, read_series
from polyabm.cli.model_file import read_model_file
from tests.abm_models.reading.helpers import GRID
from tests.abm_models.reading.test_saved_forms import saved_at_random
from tests.abm_models.reading.test_visits import SITES, WIDE, Closed
from tests.abm_models.reading.test_workbooks import saved

WEEKLY = [
    lambda day: {"date": f"{day:%Y-%m-%d}"},
    lambda day: {"date": f"{day:%d %b %Y}"},
    lambda day: {"date": f"{day:%Y%m%d}"},
    lambda day: {"time": f"{day:%G-W%V}"},
    lambda day: {"time": f"{day:%G%V}"},
    lambda day: {"date": str(pd.Period(day, "W"))},
    lambda day: {"date": (day - dt.date(1899, 12, 30)).days},
    lambda day: {"year": int(f"{day:%G}"), "week": int(f"{day:%V}")},
    lambda day: {"year": day.year, "month": day.month, "day": day.day},
]


@pytest.mark.filterwarnings("error")
def test_weeks_in_any_spelling_read_back(tmp_path):
    for seed in range(6 * len(WEEKLY)):
        rng = np.random.default_rng(seed)
        start = dt.date(2001, 1, 1) + dt.timedelta(weeks=int(rng.integers(1500)))
        weeks = rng.choice(300, 6, replace=False).tolist()
        rows = [
            WEEKLY[seed % len(WEEKLY)](start + dt.timedelta(weeks=week)) | {"prey": week} for week in weeks
        ]
        path = saved_at_random(list(rows[0]), [list(row.values()) for row in rows], rng, tmp_path)
        found = read_observations(path, GRID, start=start, step="week")
        assert found.times.tolist() == [each.noise.count for each in found] == weeks, seed


@pytest.mark.filterwarnings("error")
def test_visits_long_or_wide_read_back(tmp_path):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        n, joint = int(rng.integers(2, 12)), str(rng.choice([".", "_", ""]))
        counts, dates = rng.integers(-1, 9, (3, n)).tolist(), (rng.integers(-9, 9, (3, n)) / 4).tolist()
        counts = [[None if count < 0 else count for count in row] for row in counts]
        long = [[s + 1, v + 1, counts[s][v], dates[s][v]] for s in range(3) for v in range(n)]
        header = ["site", *(f"{stem}{joint}{visit + 1}" for stem in ("y", "date") for visit in range(n))]
        wide = header, [[s + 1, *counts[s], *dates[s]] for s in range(3)]
        path = saved_at_random(
            *(wide if seed % 2 else (["site", "visit", "count", "date"], long)), rng, tmp_path
        )
        rows = [
            [
                o.coordinates["site"],
                o.noise.count,
                o.covariates["date"],
            ]
            for o in read_observations(
                path, Closed(), "seen", sites=io.StringIO(SITES), columns={"date": "date"}
            )
        ]
        assert sorted(rows) == sorted([s, count, date] for s, _, count, date in long if count is not None), (
            seed
        )


@pytest.mark.filterwarnings("error")
def test_capture_histories_in_any_spelling_read_back(tmp_path):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(3, 13))
        histories = [row for row in rng.integers(2, size=(8, n)).tolist() if any(row)]
        texts = ["".join(map(str, row)) for row in histories]
        header, cells = [
            (["ch"], [[text] for text in texts]),
            (["history"], [[str(int(text))] for text in texts]),
            ([str(1990 + at) for at in range(n)], histories),
            ([f"occ{at + 1}" for at in range(n)], histories),
        ][seed % 4]
        rows = [[f"r{at}", *row] for at, row in enumerate(cells)]
        path = saved_at_random(["ring", *header], rows, rng, tmp_path)
        assert read_captures(path, occasions=n).histories.tolist() == histories, seed


def model_file(file, folder):
    (folder / "m.toml").write_bytes(file.read())
    return read_model_file(folder / "m.toml")


def readers(folder):
    def counts(**options):
        return lambda file: read_observations(file, GRID, **options)

    hours = {"start": "2024-01-01T00:00Z", "step": "6 hours"}
    return [
        (b"time,species,x,count,detection\n0,prey,1..2,>=1,0.5\n3,*,4,2,\n", counts()),
        (b"date,time,prey\n2024-01-02,06:00,3\n2024-01-03,18:00,4\n", counts(**hours)),
        (b"date,prey\n2024-01-02T07:00+01:00,3\n0001-01-01T00:00+09:00,4\n", counts(**hours)),
        (b"year,week,die\n2020,53,3\n2021,1,4\n", counts(start=202052, unlisted="zero")),
        (b"time,count,effort,sd\n0,1.5,2,1\n", counts(noise="normal")),
        (b"onset\n2024-01-02\n2024-01-03\n", counts(events={"onset": "die"}, **hours)),
        (WIDE.encode(), lambda file: read_observations(file, Closed(), "seen", sites=io.StringIO(SITES))),
        (SITES.encode(), lambda file: read_observations(io.StringIO(WIDE), Closed(), "seen", sites=file)),
        (b"id,ch,freq,sex\n1,0110,1,F\n2,1.01,-1,M\n", read_captures),
        (b"bird,1981,1982,1983\n1,0,1,1\n2,1,0,1\n", read_captures),
        (b",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\n", read_edges),
        (b"0 1 0\n1 0 1\n0 1 0\n", lambda file: read_edges(file, 3)),
        (b"case_id;w\n1;0,5\n2;1,5\n", read_covariates),
        (b"time,date,y\n0,2024-01-01,1.5\n2,2024-01-03,NA\n", read_series),
        (saved([["time", "prey"], [0, 1]]).read(), counts()),
        (
            b'model = "predator-prey"\n[parameters]\nsize = 4\n[priors]\nprey_death = "beta(2, 5)"\n',
            lambda file: model_file(file, folder),
        ),
    ]


def damaged(original, rng):
    if rng.random() < 0.1:
        return rng.bytes(rng.integers(200))
    data = bytearray(original)
    for _ in range(rng.integers(1, 4)):
        at, other = rng.integers(len(data) + 1, size=2)
        letters = bytes(rng.choice(list(b',;\t\n" .:-+*#|=[]()019eW\0\xe9'), rng.integers(3)).tolist())
        pieces = [
            letters,
            letters,
            data[other : other + rng.integers(12)],
            b"9" * int(rng.choice([20, 5000])),
        ]
        data[at : at + rng.choice([0, 1, 3, 30])] = pieces[rng.integers(4)]
    return bytes(data)


def test_any_bytes_give_a_result_or_our_own_error(tmp_path, monkeypatch, rounds=60, seed=0):
    monkeypatch.setenv("POLYABM_MAX_MEMORY_BYTES", "2e7")  # so that whatever is not refused is also quick
    rng, outcomes = np.random.default_rng(seed), set()
    for original, reader in readers(tmp_path) * rounds:
        data = damaged(original, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                reader(io.BytesIO(data))
                outcomes.add("read")
            except InputError as error:
                assert "\n" not in str(error), data
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    "line",
    [
        "size = " + "[" * 5000 + "]" * 5000,
        "size = " + "[" * 99 + "]" * 99,
        "a." * 5000 + "b = 1",
        "size = " + "9" * 5000,
    ],
    ids=["very deep", "deep", "dotted", "long"],
)
def test_a_model_file_of_any_size_is_refused_by_name(line, tmp_path):
    with pytest.raises(InputError, match=r"m\.toml (nests|holds)"):
        model_file(io.BytesIO(f'model = "predator-prey"\n[parameters]\n{line}\n'.encode()), tmp_path)
