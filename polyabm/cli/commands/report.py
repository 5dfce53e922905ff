"""Write the HTML report of a saved posterior."""

import argparse

from polyabm.cli import results
from polyabm.results import load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("posterior", metavar="POSTERIOR.nc", help="a file that sample or fit wrote")
    parser.add_argument("--out", metavar="FILE.html", required=True, help="where to write the report")
    parser.add_argument(
        "--truth", metavar="TABLE", help="the true trajectory to overlay, as simulate writes it"
    )


def run(arguments: argparse.Namespace) -> None:
    out = results.output(arguments, arguments.out)
    posterior = load(arguments.posterior)
    results.tell(arguments, posterior, [posterior.report(out, truth=arguments.truth)])
