"""Draw the README's picture: ``python docs/images/readme.py``."""

from pathlib import Path

import matplotlib.pyplot as plt

import triangle_glm as tg


def main() -> None:
    fit = tg.GLM(tg.datasets.load("taylor_ashe"), "row + column").fit()
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained")
    fit.plot_development(ax=left)
    fit.bootstrap(100_000, seed=1).plot_distribution(ax=right)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)


if __name__ == "__main__":
    main()
