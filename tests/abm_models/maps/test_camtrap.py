"""Camtrap DP: a small package worked out by hand, and the standard's own example."""

import json
import zipfile

import pandas as pd
import pytest

from abm_models import InputError
from abm_models.reading.camtrap import read_camtrap_dp
from abm_models.reading.camtrap_files import is_package

FOX, HARE = "Vulpes vulpes", "Lepus europaeus"
WEEKS = {"start": "2024-03-01", "step": "1 week"}
DEPLOYMENTS = pd.DataFrame(
    [
        ("d1", "Ford", 52.5975, -1.9995, "2024-03-04T12:00:00+01:00", "2024-03-15T00:00:00+01:00", "true"),
        ("d2", "Gate", 52.5975, -2.0005, "2024-03-07T23:00:00Z", "2024-03-17T11:00:00Z", "false"),
    ],
    columns=[
        "deploymentID",
        "locationName",
        "latitude",
        "longitude",
        "deploymentStart",
        "deploymentEnd",
        "baitUse",
    ],
)
ROWS = [
    ("d1", "e1", "2024-03-07T22:50:00Z", "event", "animal", FOX, 1),
    ("d1", "e1", "2024-03-07T22:50:00Z", "event", "animal", FOX + " crucigera", 3),
    ("d1", "e1", "2024-03-07T22:50:01Z", "media", "animal", FOX, 4),
    ("d1", "e2", "2024-03-07T23:10:00Z", "event", "animal", FOX, 2),  # past midnight on the camera's clock
    ("d1", "e3", "2024-03-14T23:00:00Z", "event", "animal", HARE, 1),  # at the deployment's last instant
    ("d1", "e4", "2024-03-09T10:00:00Z", "event", "human", "Homo sapiens", 2),
    ("d1", "e5", "2024-03-09T11:00:00Z", "event", "unknown", None, None),
    ("d2", "e6", "2024-03-09T11:00:00Z", "event", "blank", None, None),
]


def observed(rows=ROWS):
    names = [
        "deploymentID",
        "eventID",
        "eventStart",
        "observationLevel",
        "observationType",
        "scientificName",
        "count",
    ]
    return pd.DataFrame(rows, columns=names)


def counts(rows=ROWS, species=FOX, deployments=DEPLOYMENTS, **options):
    frame = read_camtrap_dp((deployments, observed(rows)), species, **WEEKS | options)
    return frame[["site", "time", "count", "effort"]].to_numpy().tolist()


def write_package(folder):
    DEPLOYMENTS.to_csv(folder / "deployments.csv", index=False)
    observed().to_csv(folder / "observations.csv", index=False)
    return folder


def test_events_count_once_with_effort_split_and_zeros():
    assert counts() == [["Ford", 0, 1, 3.5], ["Ford", 1, 1, 7], ["Gate", 1, 0, 7], ["Gate", 2, 0, 2.5]]
    assert [row[2] for row in counts(count="individuals")] == [4, 2, 0, 0]
    assert [row[2] for row in counts(species=HARE)] == [0, 1, 0, 0]
    assert [row[2] for row in counts(species={FOX: "any", HARE: "any"})] == [1, 2, 0, 0]
    assert [row[2] for row in counts(gap="30 min", count="individuals")] == [4, 0, 0, 0]
    assert set(read_camtrap_dp((DEPLOYMENTS, observed()), **WEEKS).species) == {FOX, FOX + " crucigera", HARE}


def test_the_start_sets_the_clock_and_cuts_counts_with_their_effort():
    assert counts(start="2024-03-01T00:00Z")[0] == ["Ford", 0, 2, pytest.approx(3.5 + 1 / 24)]
    assert counts(start="2024-03-08", end="2024-03-09") == [["Ford", 0, 1, 2], ["Gate", 0, 0, 2]]
    assert counts(step="1 month") == [["Ford", 0, 2, 10.5], ["Gate", 0, 0, 9.5]]


def test_pictures_alone_are_joined_into_events():
    pictures = [
        ("d2", "e", f"2024-03-09T11:00:0{s}Z", "media", "animal", FOX, n) for s, n in enumerate((1, 3, 2))
    ]
    assert [row[2] for row in counts(ROWS[:4] + pictures, count="individuals")] == [4, 2, 3, 0]
    loose = [(row[0], None, *row[2:]) for row in pictures]
    assert [row[2] for row in counts(loose, gap="1 min")] == [0, 0, 1, 0]
    with pytest.raises(InputError, match="give the option gap"):
        counts(loose)


def test_what_is_not_known_is_not_counted_as_nothing():
    with pytest.warns(UserWarning, match="nothing classified yet: d2"):
        assert len(counts([*ROWS[:7], ("d2", "e", ROWS[7][2], "event", "unclassified", None, None)])) == 2
    with pytest.warns(UserWarning, match="timestampIssues: d1"):
        assert len(counts(deployments=DEPLOYMENTS.assign(timestampIssues=["true", None]))) == 2
    with pytest.warns(UserWarning, match="1 events that lie outside their deployments"):
        assert counts([*ROWS, ("d1", "e9", "2024-03-02T10:00:00Z", "event", "animal", FOX, 1)]) == counts()
    with pytest.warns(UserWarning, match="named only as Vulpes"):
        counts([*ROWS, ("d2", "e9", ROWS[7][2], "event", "animal", "Vulpes", 1)])
    with pytest.warns(UserWarning, match="'Rattus rattus', so it counts as never seen"):
        assert [row[2] for row in counts(species="Rattus rattus")] == [0] * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"species": "Lepus europeus"}, "did you mean 'Lepus europaeus'"),
        ({"rows": [("d9", *ROWS[0][1:])]}, "not among the deployments"),
        ({"rows": [("d1", "e", "2024-03-07 22:50", *ROWS[0][3:])]}, "all times or none"),
        ({"deployments": DEPLOYMENTS.assign(deploymentID="d1")}, "also in row"),
        ({"deployments": DEPLOYMENTS.assign(deploymentEnd="2024-03-01T00:00Z")}, "ends before it starts"),
        ({"deployments": DEPLOYMENTS.rename(columns={"deploymentStart": "start"})}, "from version 1 on"),
        ({"start": "2025-01-01"}, "no camera ran"),
        ({"start": None}, "need the option start"),
        ({"gap": 30}, "such as '30 min'"),
    ],
)
def test_slips_are_named(options, message):
    with pytest.raises(InputError, match=message):
        counts(**options)


def test_a_package_is_found_however_it_is_named(tmp_path):
    resources = [{"name": name, "path": f"{name}.csv"} for name in ("deployments", "observations")]
    (write_package(tmp_path) / "datapackage.json").write_text(json.dumps({"resources": resources}))
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        for each in resources:
            archive.write(tmp_path / each["path"], "export/" + each["path"])
    for name in "", "datapackage.json", "observations.csv", "export.zip":
        assert is_package(tmp_path / name)
        assert read_camtrap_dp(tmp_path / name, FOX, **WEEKS)["count"].tolist() == [1, 1, 0, 0]
    (tmp_path / "observations.csv").write_text("time,count\n0,1\n")
    assert not is_package(tmp_path / "observations.csv")


@pytest.mark.parametrize(("count", "mallards"), [("events", [6, 6, 0, 0]), ("individuals", [23, 17, 0, 0])])
def test_the_standards_example_gives_its_known_totals(shared_data, count, mallards):
    package = shared_data / "camera_traps"
    frame = read_camtrap_dp(package, "Anas platyrhynchos", start="2020-05-01", step="1 week", count=count)
    totals = frame.groupby("site", sort=False)[["count", "effort"]].sum()
    assert totals["count"].tolist() == mallards
    assert totals["effort"].tolist() == pytest.approx([32.28, 9.95, 9.11, 22.03], abs=0.005)
