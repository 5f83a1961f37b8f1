from functools import partial

import pytest

import triangle_glm as tg
from tests.models.lognormal.cases import simulated


@pytest.mark.parametrize("model", [tg.GLM, partial(tg.GLM, family="gamma"), tg.LogNormal])
def test_a_fit_too_large_for_statsmodels_is_refused(model):
    fit = model(simulated(272)).fit()
    with pytest.raises(tg.ModelError, match=r"37,128 cells times 543.*20,000,000.*cov_params"):
        _ = fit.statsmodels
