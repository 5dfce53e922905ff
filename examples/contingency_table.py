"""An exact test of independence for a sparse contingency table, by sampling the tables with its margins.

The counts are simulated, with a weak association. Many cells expect fewer than five, so the chi-squared
approximation is in doubt. Given the margins, independence weighs a table by 1 / ∏ count!.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import gammaln

import polyabm


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/contingency_table"))
    parser.add_argument("--quick", action="store_true", help="a short run")
    arguments = parser.parse_args()

    seen = np.random.default_rng(1).poisson(np.outer([1, 2, 3, 1], [2, 1, 0.5, 1, 1]) + 2 * np.eye(4, 5))
    expected = stats.contingency.expected_freq(seen)

    def pearson(table):
        return np.sum((table - expected) ** 2 / expected)

    model = polyabm.ConstrainedModel()
    table = model.integers("table", seen.shape, lower=0)
    model.require(table.sum(axis=0) == seen.sum(axis=0), table.sum(axis=1) == seen.sum(axis=1))
    model.factor(table, lambda count: -gammaln(count + 1))
    posterior = model.sample(
        draws=200 if arguments.quick else 5000,
        statistics={"as extreme": lambda values: pearson(values["table"]) >= pearson(seen) - 1e-9},
        seed=1,
    )

    found = posterior.summary().loc["as extreme"]
    print(seen, posterior.verdict, sep="\n")
    print(f"Exact p-value: {found['mean']:.4f} ± {found['mcse_mean']:.4f}")
    print(f"Chi-squared approximation: {stats.chi2_contingency(seen).pvalue:.4f}")
    print("Wrote", posterior.report(arguments.out / "report.html"))


if __name__ == "__main__":
    main()
