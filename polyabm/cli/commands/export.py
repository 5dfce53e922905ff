"""Write a saved posterior's maps for a GIS: each cell's mean count, its sd, and the probability of presence.

The name of each file gives its form: .tif is a GeoTIFF, .csv a table of cells, and .nc netCDF.
"""

import argparse

from polyabm.cli import options, results
from polyabm.results import load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("posterior", metavar="POSTERIOR.nc", help="a file that sample, fit, assimilate or forecast wrote")
    add("--out", metavar="FILE", action="append", required=True, help="a .tif, .csv or .nc file; repeatable")
    add(
        "--time",
        type=options.natural,
        action="append",
        help="repeatable (default: the last for a GeoTIFF, and otherwise all)",
    )
    add("--crs", metavar="CODE", help="such as EPSG:27700, for a map that has no coordinate system")


def run(arguments: argparse.Namespace) -> None:
    paths = [results.output(arguments, path) for path in arguments.out]
    posterior = load(arguments.posterior)
    written = [posterior.export_map(path, arguments.time, arguments.crs) for path in paths]
    results.say(arguments, posterior.verdict.headline)
    results.say_written(arguments, *written)
