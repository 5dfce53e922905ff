"""Foxes and hares on an island with a lake, counted by 40 camera traps. It needs the extra `gis`.

The script makes up a survey and saves it as a raster and two tables. Then it reads those files, and estimates
a birth rate, a death rate and the cameras' encounter rate, together with where the animals were.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from scipy import stats

import polyabm
from abm_models import Landscape, Model, Poisson, Sensor, read_landscape, read_observations, simulate

START, STEP_DAYS = "2024-03-04", 28


@dataclass(frozen=True)
class FoxesAndHares(Model):
    """Hares seek grass, and are at risk near foxes. A fox breeds only near hares. A step is 4 weeks."""

    island: Landscape
    hare_birth: float = 0.3
    fox_death: float = 0.15
    encounters: float = 0.1  # with one camera, for each animal in its cell and each day

    def states(self):
        return {"species": ("fox", "hare"), **self.island.coordinates}

    def actions(self, agents):
        return {"die": [], "breed": [agents, agents], **self.island.moves(stay=True).actions(agents)}

    def sensors(self, agents):
        others = agents.replace(species=np.where(agents.species == "fox", "hare", "fox"))
        return {"others": Sensor.at([others, *self.island.neighbours(others)], cap=1)}

    def rule(self, agents, sensed):
        hare, grass = agents.species == "hare", self.island.layers["grass"]
        die = np.where(hare, 0.2 + 0.25 * sensed.others, self.fox_death)
        breed = np.where(hare, self.hare_birth, 0.2 * sensed.others)
        moves = self.island.moves(stay=True).split(
            agents, 1 - die - breed, habitat=lambda there: np.where(hare, 0.2 + grass[there.cell], 1)
        )
        return {"die": die, "breed": breed, **moves}

    def start(self, agents):
        grass = self.island.layers["grass"][agents.cell]
        return Poisson(np.where(agents.species == "hare", 0.05 + 0.4 * grass, 0.08))


def fit(folder: Path, **options) -> polyabm.Posterior:
    model = FoxesAndHares(read_landscape(folder / "grass.tif"))
    counts = read_observations(
        folder / "visits.csv",
        model,
        sites=folder / "cameras.csv",
        noise="poisson",
        detection="encounters",
        effort="days",
        start=START,
        step=f"{STEP_DAYS} days",
    )
    priors = {
        "hare_birth": stats.uniform(0, 0.5),
        "fox_death": stats.uniform(0, 0.5),
        "encounters": stats.lognorm(1, scale=0.1),
    }
    return polyabm.sample(model, counts, priors=priors, seed=2, **options)


def make_survey(folder: Path, across: int, n_cameras: int, steps: int):
    """Save the grass, the cameras' positions in degrees and their counts. Returns what really happened."""
    rng = np.random.default_rng(1)
    south, east = np.mgrid[-1 : 1 : across * 1j, -1 : 1 : across * 1j]
    coast = 0.87 + 0.1 * np.sin(3 * np.arctan2(south, east))
    land = (np.hypot(south, east) < coast) & (np.hypot(south + 0.2, east - 0.25) > 0.22)
    grass = 0.5 + 0.5 * np.sin(4 * east + 1) * np.cos(3 * south)
    island = Landscape(
        land, origin=(130_000, 740_000), cell_size=500, crs="EPSG:27700", layers={"grass": grass}
    )
    folder.mkdir(parents=True, exist_ok=True)
    place = {"crs": island.crs, "transform": rasterio.Affine(*island.transform), "nodata": -9999}
    with rasterio.open(
        folder / "grass.tif", "w", "GTiff", across, across, 1, dtype="float64", **place
    ) as file:
        file.write(np.where(land, grass, -9999), 1)

    cells, names = (
        rng.choice(island.n_cells, n_cameras, replace=False),
        [f"C{n + 1}" for n in range(n_cameras)],
    )
    east, north = np.array([island.x[cells], island.y[cells]]) + rng.uniform(-200, 200, (2, n_cameras))
    longitude, latitude = np.round(island.unproject(east, north), 5)
    cameras = pd.DataFrame({"camera": names, "longitude": longitude, "latitude": latitude})
    cameras.to_csv(folder / "cameras.csv", index=False)

    truth, visits = simulate(FoxesAndHares(island), steps, rng), []
    for time, camera in np.ndindex(steps + 1, n_cameras):
        days = int(rng.integers(5, STEP_DAYS))
        fox, hare = rng.poisson(truth.model.encounters * days * truth.occupancy[time, :, cells[camera]])
        checked = np.datetime64(START) + STEP_DAYS * time + days
        visits.append({"camera": names[camera], "date": checked, "days": days, "fox": fox, "hare": hare})
    pd.DataFrame(visits).to_csv(folder / "visits.csv", index=False)
    return truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/foxes_and_hares"))
    parser.add_argument("--quick", action="store_true", help="a small island and a short run")
    arguments = parser.parse_args()

    truth = make_survey(arguments.out, *((7, 6, 2) if arguments.quick else (28, 40, 12)))
    effort = {"draws": 40, "warmup": 20, "thin": 1, "chains": 2} if arguments.quick else {}
    posterior = fit(arguments.out, **effort)

    print(posterior.verdict)
    for name, draws in posterior.parameters.items():
        low, high = np.quantile(draws, [0.05, 0.95])
        print(f"{name}: {low:.3f} to {high:.3f} (90% interval); the truth is {getattr(truth.model, name)}")
    posterior.save(arguments.out / "posterior.nc")
    posterior.report(arguments.out / "report.html", truth=truth)


if __name__ == "__main__":
    main()
