"""However a table was saved, it gives the clean file's result or a message that names the cause."""

import csv
import io
import unicodedata
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

from abm_models import (
    InputError,
    LimitError,
    Observation,
    Observations,
    read_covariates,
    read_edges,
    read_observations,
)
from tests.abm_models.reading.helpers import GRID, Labelled, meaning, refusal

CLEAN = "time,species,x,count,detection\n0,prey,1,3,0.5\n1,predator,2..4,1200,0.25\n"
EXPECTED = meaning(
    Observations(
        GRID,
        [
            Observation(0, 3, species="prey", x=1, detection=0.5),
            Observation(1, 1200, species="predator", x=[2, 3, 4], detection=0.25),
        ],
    )
)
GERMAN = CLEAN.replace(",", ";").replace("0.", "0,")
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked UTF-16": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page in a title": ("Comptage d'été\n" + CLEAN).encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "separator line": "sep=;\n" + GERMAN,
    "aligned with spaces": CLEAN.replace(",", "   "),
    "capitals and spaces": CLEAN.upper().replace(",", " , "),
    "spaces round quotes": CLEAN.replace("prey", ' "prey" '),
    "full-width": CLEAN.replace("prey,1,3", "ｐｒｅｙ,１,３"),
    "ellipsis": CLEAN.replace("..", "…"),
    "title with a comma": "Survey, spring; count by time\n\nDate,2024\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "comments": CLEAN.replace("\n1,", "\n# second visit\n1,"),
    "units": CLEAN.replace("\n0,", "\n(days),,[m],-,\n0,"),
    "two files joined": CLEAN.replace("\n1,", "\n" + CLEAN.split()[0] + "\n1,"),
    "totals": CLEAN + "Total,,,1203,\n",
    "bare separators": CLEAN.replace("\n", ",\n,,,,,\n"),
    "Markdown": CLEAN.replace(",", " | ").replace("\n0", "\n---|:-:|--|--|--\n0"),
    "code fence": f"```csv\n{CLEAN}```\n",
}


def workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms(form, saved):
    assert meaning(read_observations(saved(FORMS[form]), GRID)) == EXPECTED


@pytest.mark.parametrize(
    ("label", "encoding"),
    [
        *[("lièvre", "cp1252"), ("lièvre", "mac_roman"), ("zając", "cp1250"), ("заяц", "cp1251")],
        *[("野兔", "gbk"), ("ウサギ表", "cp932"), ("토끼", "cp949")],
    ],
)
def test_the_models_labels_reveal_the_code_page(label, encoding, saved):
    model = Labelled({"species": ["fox", label]})
    path = saved(f"time,species,count\n0,{label},1\n", encoding=encoding)
    assert meaning(read_observations(path, model))[0][1] == [1]


def test_accents_in_either_form(saved):
    path = saved(unicodedata.normalize("NFD", "time,espèce,count\n0,LIÈVRE,1\n"))
    assert meaning(read_observations(path, Labelled({"espèce": ["loup", "lièvre"]})))[0][1] == [1]


def test_text_in_an_unknown_code_page_is_not_guessed(saved):
    path = saved("name,age\nИван,3\n", encoding="cp1251")
    assert "option encoding" in refusal(read_covariates, path)
    assert read_covariates(path, encoding="cp1251").index.tolist() == ["Иван"]
    assert "no encoding 'klingon'" in refusal(read_covariates, path, encoding="klingon")


@pytest.mark.parametrize(
    ("text", "decimal", "count"),
    [
        ("time;count\n0;1.000\n", ",", 1000),
        ("time;count\n0;1,000\n", ",", 1),
        ("time\tcount\n0\t1.000\n1\t950\n", ".", 1),
    ],
)
def test_an_ambiguous_number_needs_the_decimal_mark(text, decimal, count, saved):
    assert "may mean 1 or 1000" in refusal(read_observations, saved(text), GRID)
    assert read_observations(saved(text), GRID, decimal=decimal)[0].noise.count == count


def test_three_decimals_are_decimals_where_that_is_usual(saved):
    for text in ("a,b\n1.250,3\n", "a\tb\n1.250\t3\n", "a;b\n1,250;3\n0,5;1\n", "a\n1.250\n"):
        assert read_covariates(saved(text)).iloc[0, 0] == 1.25
    assert read_covariates(saved("a\n1,25\n0,5\n"), decimal=",")["a"].tolist() == [1.25, 0.5]


def test_workbooks(tmp_path):
    rows = [[None, "Survey"], [], *([None, *line.split(",")] for line in CLEAN.split())]
    rows[3] = [None, 0.0, "prey", 1, 2.9999999999999996, 0.5]
    path = workbook(tmp_path / "a.XLSX", {"Read me": [["Counts by time"]], "Data": rows})
    table = read_observations(path, GRID)
    assert meaning(table) == EXPECTED
    assert table.source(0).endswith("sheet 'Data', row 4")

    path = workbook(tmp_path / "b.xlsx", {"2023": rows[:4], "2024": rows})
    assert "several sheets" in refusal(read_observations, path, GRID)
    assert meaning(read_observations(path, GRID, sheet="2024")) == EXPECTED
    assert "no sheet '2042'" in refusal(read_observations, path, GRID, sheet="2042")

    path = workbook(tmp_path / "c.xlsx", {"Notes": [["About"], ["these"]], "W": [["w"], [1], [2]]})
    assert read_covariates(path)["w"].tolist() == [1, 2]


def test_a_formula_with_no_saved_value_is_not_a_gap(tmp_path):
    path = workbook(tmp_path / "a.xlsx", {"Data": [["time", "count"], [0, "=1+1"]]})
    assert "row 2: count is '=1+1', a formula" in refusal(read_observations, path, GRID)


def test_files_that_are_not_tables(tmp_path, saved):
    whole = workbook(tmp_path / "a.xlsx", {"Data": [["time", "count"], [0, 1]]}).read_bytes()
    assert "damaged" in refusal(read_observations, saved(whole[:-100]), GRID)
    assert "Excel" in refusal(read_observations, saved(b"\xd0\xcf\x11\xe0" + bytes(100)), GRID)
    assert "not a text file" in refusal(read_observations, saved(bytes(range(256)) * 9), GRID)
    assert "did you mean 'table.csv'" in refusal(read_observations, tmp_path / "tabel.csv", GRID)
    assert "cannot read" in refusal(read_observations, tmp_path, GRID)
    assert "must be a path or a DataFrame" in refusal(read_observations, GRID, GRID)


def test_the_size_limit_holds_for_files_streams_and_packed_workbooks(saved, tmp_path, monkeypatch):
    text = "time,count\n" + "0,1\n" * 3000
    packed = workbook(tmp_path / "a.xlsx", {"Data": [["time", "count"]] + [[0, 1]] * 300})
    assert packed.stat().st_size < 10_000
    monkeypatch.setenv("POLYABM_MAX_INPUT_BYTES", "10000")
    for table in (saved(text), io.StringIO(text), packed):
        with pytest.raises(LimitError, match="POLYABM_MAX_INPUT_BYTES"):
            read_observations(table, GRID)


def saved_at_random(header, rows, rng, folder):
    """The table in a random combination of the ways in which people save one."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    separator = pick(",", ";", "\t", "xlsx")
    comma = separator in ";\t" and pick(True, False)

    def typed(cell):
        if cell is None:
            return pick("", "NA", "n/a", "NaN")
        if isinstance(cell, str):
            return pick("", " ") + pick(cell, cell.upper(), cell.title()) + pick("", " ", "\xa0")
        if separator == "xlsx" and pick(True, False):
            return cell
        text = pick(str(cell), f"{cell:.4f}", f"{cell:.6e}")
        return text.replace(".", ",") if comma else text

    lines = [[typed(cell) for cell in row] for row in [header, *rows]]
    if pick(True, False):
        lines = [[*line, pick("wet, cold", 'a "b"; c', "") if n else "Notes"] for n, line in enumerate(lines)]
    for _ in range(pick(0, 2)):
        lines.insert(rng.integers(1, len(lines) + 1), pick([], [""] * len(header)))
    lines = pick([], [["Relevé"], []], [["# exported today"]]) + lines
    if separator == "xlsx":
        return workbook(folder / "t.xlsx", {"Sheet": lines})
    text = io.StringIO()
    quoting = pick(csv.QUOTE_ALL, csv.QUOTE_MINIMAL)
    csv.writer(text, delimiter=separator, lineterminator=pick("\n", "\r\n", "\r"), quoting=quoting).writerows(
        lines
    )
    (folder / "t.csv").write_bytes(text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")))
    return folder / "t.csv"


@pytest.mark.filterwarnings("error")
def test_random_observation_tables_survive_saving(tmp_path):
    for seed in range(120):
        rng = np.random.default_rng(seed)
        rows, expected = [], []
        for index in range(rng.integers(1, 9)):
            time, count, y, low, high = map(
                int, [*rng.integers([9, 3000, 8]), *np.sort(rng.integers(8, size=2))]
            )
            species, detection = str(rng.choice(["predator", "prey", "*"])), int(rng.integers(1, 17)) / 16
            gap = index > 0 and rng.random() < 0.2
            rows.append([time, species, y, f"{low}..{high}", None if gap else count, detection])
            if not gap:
                region = {"species": species, "y": y, "x": range(low, high + 1)}
                expected.append(Observation(time, count, detection=detection, **region))
        order = rng.permutation(6)
        header, *rows = (
            [row[k] for k in order] for row in [["time", "species", "y", "x", "count", "detection"], *rows]
        )
        path = saved_at_random(header, rows, rng, tmp_path)
        assert meaning(read_observations(path, GRID)) == meaning(Observations(GRID, expected)), seed


@pytest.mark.filterwarnings("error")
def test_random_covariates_and_edges_survive_saving(tmp_path):
    for seed in range(80):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(2, 9))
        ids = [f"p{k}" for k in range(n)] if seed % 2 else sorted(rng.choice(500, n, replace=False).tolist())
        values = rng.integers(-9000, 9000, (n, 2)) / 4
        rows = [[name, *row] for name, row in zip(ids, values.tolist(), strict=True)]
        covariates = read_covariates(saved_at_random(["agent", "age", "mass"], rows, rng, tmp_path))
        assert covariates.to_numpy().tolist() == values.tolist(), seed
        edges = rng.integers(n, size=(4, 2)).tolist()
        header = ["from", "to"] if seed % 3 else ["person", "contact"]
        graph = read_edges(
            saved_at_random(header, [[ids[a], ids[b]] for a, b in edges], rng, tmp_path), covariates
        )
        assert set(map(frozenset, graph.edges)) == set(map(frozenset, edges)), seed
        assert list(graph) == list(range(n))


def test_a_damaged_table_is_read_or_refused_but_never_crashes():
    rng, outcomes = np.random.default_rng(0), set()
    dated = b"date,prey\n2024-01-02,3\n13/01/2024,4\n"
    readers = [
        (CLEAN.encode(), lambda file: read_observations(file, GRID)),
        (dated, lambda file: read_observations(file, GRID, start="2024-01-01", step="day")),
        (b"agent;w\n1;0,5\n2;1,5\n", read_covariates),
        (b"1 2\n2 3\n", lambda file: read_edges(file, 4)),
        (b"from,to\na,b\n", read_edges),
    ]
    for original, reader in readers * 400:
        data = bytearray(original)
        for _ in range(rng.integers(1, 5)):
            at = rng.integers(len(data) + 1)
            data[at : at + rng.integers(4)] = bytes(
                rng.choice(list(b',;\t\n" .-*#|=%019e\0\xe9\xff'), rng.integers(3)).tolist()
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                reader(io.BytesIO(data))
                outcomes.add("read")
            except InputError as error:
                assert "\n" not in str(error), data
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_a_frame_saved_by_pandas(saved):
    frame = pd.read_csv(io.StringIO(CLEAN))
    assert meaning(read_observations(saved(frame.to_csv()), GRID)) == EXPECTED
    assert meaning(read_observations(pd.read_csv(saved(frame.to_csv())), GRID)) == EXPECTED
