"""The paper's worked example: two steps of cat and mouse, given one cat on the left at time 1."""

import argparse
from pathlib import Path

import polyabm
from abm_models import CatMouse, Observation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/cat_and_mouse"))
    parser.add_argument("--quick", action="store_true", help="a short run")
    arguments = parser.parse_args()

    seen = [Observation(time=1, count=1, species="cat", position="left")]
    for fermionic in (False, True):
        posterior = polyabm.sample(
            CatMouse(), seen, steps=2, fermionic=fermionic, draws=200 if arguments.quick else 2000, seed=1
        )
        name = "fermionic" if fermionic else "exact"
        print(f"The {name} model. {posterior.verdict.headline} Mean counts:")
        print(
            posterior.data["occupancy/mean"].to_series().unstack(["species", "position"]).round(2), end="\n\n"
        )
        posterior.report(arguments.out / f"{name}.html")


if __name__ == "__main__":
    main()
