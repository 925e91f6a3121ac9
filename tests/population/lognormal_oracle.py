"""The lognormal model in plain loops and SciPy, written from its equations."""

import numpy as np
from scipy import stats

from jaxcc.population.lognormal.model import LognormalModel
from jaxcc.population.stock.data import StockData, SurveyData


def simulated_stock(seed, years=25, ages=6, first_age=1, size=1e6, M=0.25, F=0.4, unit=1.0):
    """Return a stock with catches and two surveys, and its true spawning biomass and mean F."""
    rng, age = np.random.default_rng(seed), np.arange(ages)
    weight = unit * (1 - np.exp(-3 * (age + 1) / ages)) ** 3
    mature, selected = (1 / (1 + np.exp((at - age) * 10 / ages)) for at in (ages / 2.5, ages / 4))
    selected[-1] = selected[-2]
    walk = np.cumsum(0.1 * rng.normal(size=(years, 1)) + 0.05 * rng.normal(size=(years, ages)), 0)
    walk[:, -1] = walk[:, -2]
    fishing, N = F * selected * np.exp(walk - walk.mean(0)), np.zeros((years, ages))
    N[0] = size * np.exp(-np.cumsum(M + fishing[0]) + 0.4 * rng.normal(size=ages))
    for t in range(1, years):
        left = N[t - 1] * np.exp(-M - fishing[t - 1])
        N[t] = np.r_[size * rng.lognormal(0, 0.6), left[:-2], left[-2:].sum()]
        N[t, 1:] *= rng.lognormal(0, 0.15, ages - 1)
    Z, ones = M + fishing, np.ones((years, ages))
    catch = N * fishing / Z * (1 - np.exp(-Z)) * rng.lognormal(0, 0.2, N.shape)
    surveys = {}
    for name, q, timing, covered in (("spring", 3e-4, 0.2, age >= 0), ("autumn", 40, 0.8, age < 3)):
        index = q * np.sqrt(selected) * N * np.exp(-timing * Z) * rng.lognormal(0, 0.3, N.shape)
        index[: years // 4] = index[:, ~covered] = np.nan
        surveys[name] = SurveyData(index, covered, timing, False, "numbers")
    stock = StockData(
        1990 + np.arange(years), first_age + age, catch, surveys, M * ones, weight * ones,
        1.1 * weight * ones, mature * ones, 0.3 * ones, 0.2 * ones, np.zeros(years, bool),
        age >= 0, (first_age + 1, first_age + ages - 2), (),
    )  # fmt: skip
    ssb = (N * np.exp(-0.3 * fishing - 0.2 * M)) @ (weight * mature)
    return stock, ssb, fishing[:, 1:-1].mean(1)


def plain_model(stock, **changes):
    """Return the model with the usual groups, and with some sections of its settings changed."""
    ages = len(stock.ages)
    settings = {
        "population": {"sd_groups": [0] + [1] * (ages - 1), "plus_group": True},
        "recruitment": {"form": "random-walk"},
        "fishing": {
            "groups": [*range(ages - 1), ages - 2], "sd_groups": [0] * ages, "correlation": "ar1",
        },
        "catch": {"sd_groups": [0] * ages},
        "surveys": {},
    }  # fmt: skip
    for i, (name, survey) in enumerate(stock.surveys.items(), 1):
        count = max(survey.covered.sum(), 1)
        settings["surveys"][name] = {
            "catchability_groups": [100 * i + min(a, max(count - 2, 0)) for a in range(count)],
            "sd_groups": [i] * count,
        }
    for name, section in changes.items():
        (settings[name] if name in settings else settings["surveys"][name]).update(section)
    return LognormalModel(stock, settings)


def joint_nll(model, values, states):
    """Return the negative log density of data and states. Only the places come from jaxcc."""
    stock, layout, settings = model.stock, model.objective.structure, model.settings
    ages, groups = len(stock.ages), np.array(layout.groups)
    N, walk = np.exp(states[:, :ages]), states[:, ages:]
    pattern = np.where(groups >= 0, np.exp(walk[:, groups]), 0)
    F = pattern * ~stock.closed[:, None]
    Z = F + stock.M
    catch = N * F / Z * (1 - np.exp(-Z))
    before = stock.F_before_spawning * F + stock.M_before_spawning * stock.M
    ssb = (N * np.exp(-before) * stock.maturity * stock.stock_weight).sum(1)

    apart = np.abs(np.subtract.outer(*[np.arange(walk.shape[1])] * 2))
    power = {"ar1": apart, "equal": apart > 0, "none": apart}[settings["fishing"]["correlation"]]
    sd = values[list(layout.step_sd)]
    steps = (values[layout.rho] if layout.rho >= 0 else 0.0) ** power * np.outer(sd, sd)
    total = stats.multivariate_normal(cov=steps).logpdf(np.diff(walk, axis=0)).sum()
    for t in range(1, len(N)):
        left = N[t - 1] * np.exp(-Z[t - 1])
        mean = np.r_[N[t - 1, 0], left[:-1]]
        mean[-1] += left[-1] * settings["population"]["plus_group"]
        if layout.curve:
            slope, most = values[list(layout.curve)]
            x = slope * ssb[max(t - stock.ages[0], 0)]
            ricker = settings["recruitment"]["form"] == "ricker"
            mean[0] = x * np.exp(-x / most / np.e) if ricker else x / (1 + x / most)
        total += stats.norm.logpdf(np.log(N[t] / mean), 0, values[list(layout.process_sd)]).sum()
    for age in layout.unseen:
        total += stats.norm.logpdf(np.log(N[0, age] / N[0, age - 1]), 0, 2)

    biomass = {
        "spawning": ssb,
        "catch": (catch * stock.catch_weight).sum(1),
        "total": (N * stock.stock_weight).sum(1),
        "fishable": (N * np.exp(-Z / 2) * stock.catch_weight * pattern).sum(1) / pattern.sum(1),
    }
    indices = [s for s in stock.surveys.values() if s.kind != "numbers"]
    for survey, own in zip(indices, layout.biomass, strict=True):
        seen = ~np.isnan(survey.values)
        errors = np.log(
            survey.values[seen] / biomass[survey.kind][seen] / values[own.catchability[0]]
        )
        total += stats.norm.logpdf(errors, 0, values[own.sd[0]]).sum()
    at_age = [None, *(s for s in stock.surveys.values() if s.kind == "numbers")]
    for survey, own in zip(at_age, layout.by_age, strict=True):
        observed, mean = stock.catch, catch
        if survey is not None:
            observed, mean = survey.values, N * np.exp(-survey.timing * Z)
            if survey.plus_group:
                last = np.flatnonzero(survey.covered)[-1]
                mean[:, last] = mean[:, last:].sum(1)
            mean = mean * values[list(own.catchability)]
        # The correlation of two ages is 0.5 to the power of their distance.
        gaps = [-np.log2(values[place]) if place >= 0 else 1e4 for place in own.correlation]
        distance = np.abs(np.subtract.outer(np.cumsum(gaps), np.cumsum(gaps)))
        covariance = 0.5**distance * np.outer(values[list(own.sd)], values[list(own.sd)])
        for y, mu in zip(observed, mean, strict=True):
            if (seen := ~np.isnan(y)).any():
                normal = stats.multivariate_normal(np.log(mu[seen]), covariance[np.ix_(seen, seen)])
                total += normal.logpdf(np.log(y[seen]))
    return -total
