"""Draw the README's picture: ``python docs/images/readme.py``."""

from pathlib import Path

import matplotlib.pyplot as plt

import triangle_glm as tg


def main() -> None:
    fit = tg.GLM(tg.datasets.load("taylor_ashe"), "row + hoerl(dev)", family="gamma").fit()
    figure = fit.plot_diagnostics(fig=plt.figure(figsize=(11, 4.6), layout="constrained"))
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=70)


if __name__ == "__main__":
    main()
