"""The model on the manual's page for contributors."""

import numpy as np
import pandas as pd

import triangle_glm as tg
from triangle_glm.extending import Independent, Linear, option, with_options


@with_options
class AgeMeans(tg.Model):
    triangle: tg.Triangle
    load: float = option(1.0, kind="plain", label="Load", doc="The factor on every mean.")

    def estimate(self):
        return AgeMeansResults(self)


class AgeMeansResults(tg.Results):
    title = "Age means"

    def __init__(self, model):
        self.model, self.triangle = model, model.triangle
        arrays = model.triangle.arrays
        self.count = arrays.observed.sum(axis=0)
        amounts = np.where(arrays.observed, arrays.incremental, np.nan)
        means = np.nanmean(amounts, axis=0)
        self.errors = amounts - means
        self.variance = np.nansum(self.errors**2) / (self.count - 1).sum()
        self.params = pd.Series(means, index=model.triangle.ages)
        self.bse = pd.Series(np.sqrt(self.variance / self.count), index=self.params.index)

    def expected(self):
        return self.model.load * np.tile(self.params, (self.triangle.shape[0], 1))

    def standardized(self):
        free = np.where(self.count > 1, 1 - 1 / self.count, np.nan)
        return self.errors / np.sqrt(self.variance * free)

    def project(self, cells):
        if cells.grid.shape != self.triangle.shape:
            raise tg.ModelError("AgeMeans has no tail. Leave out dev_periods=.")
        slopes = self.model.load * np.eye(len(self.params))[cells.dev]
        process = Independent(np.full(len(cells), self.variance))
        estimation = Linear(slopes, np.diag(self.bse**2))
        mean = self.expected()[cells.origin, cells.dev]
        return tg.Reserve(cells, mean, process, estimation, title=self.title)
