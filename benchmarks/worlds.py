"""One small shop with two categories, and the ways in which a real study can depart from the paper's."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
from attrs import frozen
from scipy.signal import lfilter
from scipy.special import expit, softmax

import mzic
from mzic.simulate.paper_world import PSI_P, PSI_Y

CATEGORIES = ["food", "fresh"]
ON_BUYING = np.array([-0.3, 0.1])
ON_AMOUNT = np.array([0.1, 0.2])
PSI = pd.Series([*(ON_BUYING + ON_AMOUNT), 0.2, -0.15], ["cat[food]", "cat[fresh]", "risk", "member"])
ON_VISITS = -0.3
WEEK = 7

SPEC = """
    E_short = last(zeros, default=0)
    treat   ~ risk
    visit   ~ risk + E_short + treat
    outcome ~ risk + member + E_short
    effect  ~ cat + risk + member
"""
DECLARED = {"binary": (), "dose": ("treat = dose(treat)",), "levels": ("treat = levels(treat, reference=0)",)}


@frozen
class Shop:
    """Call it with a seed. A regional `risk` drives the treatment, the visits and the amounts.

    Attributes:
        regions: None gives each subject a risk and a treatment of their own.
        sticky: How far the last period's treatment pulls this one's log odds.
        weekly: Whether risk and treatment change only between weeks.
        shocks: The spread of unrecorded, lasting, region-wide shocks to the log amount.
        effect_shocks: The same, to the log effect. They average out, so the truth stands.
        hidden: The strength of an unrecorded confounder.
        sampled: Whether subjects who spent more when treated are oversampled, with weights to undo it.
        statements: Changes to `SPEC`, whose treatment and visit models are right for the defaults.
    """

    subjects: int = 150
    regions: int | None = 10
    periods: int = 100
    treatment: str = "binary"
    scale: str = "ratio"
    sticky: float = 0
    weekly: bool = False
    shocks: float = 0
    effect_shocks: float = 0
    hidden: float = 0
    sampled: bool = False
    statements: tuple[str, ...] = ()

    def __call__(self, seed):
        random = np.random.default_rng(seed)
        step = WEEK if self.weekly else 1
        risk = np.tanh(lasting(random, (-(-self.periods // step), self.regions or self.subjects), 0.7))
        risk, treat = (each.repeat(step, axis=0)[: self.periods] for each in (risk, self._treat(random, risk)))
        level = self.shocks * lasting(random, risk.shape, 0.9)
        level += treat * (self.effect_shocks * lasting(random, risk.shape, 0.9) - self.effect_shocks**2 / 2)
        if self.hidden:
            # By Bayes' rule, this is a normal confounder that enters the treatment's log odds linearly.
            level += random.normal(self.hidden * treat, 0.3)

        home = np.arange(self.subjects) % risk.shape[1]
        member = (random.random(self.subjects) < 0.5).astype(int)
        visited, outcomes = self._visits(random, risk[:, home], treat[:, home], level[:, home], member)
        make = self._from_log if self.regions else self._from_periods
        panel = make(random, risk, treat, home, member, visited, outcomes)
        truth = PSI
        if self.treatment == "levels":
            truth = pd.concat([(arm * PSI).add_prefix(f"treat[{arm}]:") for arm in (1, 2)])
        model = _model((*DECLARED[self.treatment], *self.statements), self.scale)
        return SimpleNamespace(panel=panel, truth=truth, model=model)

    def _treat(self, random, risk):
        draws = random.random(risk.shape)
        if self.treatment == "dose":
            return 0.4 + 0.4 * risk + 1.2 * draws
        if self.treatment == "levels":
            return (draws[..., None] > softmax(risk[..., None] * [0, 0.5, 1], axis=-1).cumsum(axis=-1)[..., :2]).sum(-1)
        treat, last = np.zeros(risk.shape, dtype=int), 0
        for t in range(len(risk)):
            treat[t] = last = draws[t] < expit(risk[t] + self.sticky * (2 * last - 1))
        return treat

    def _visits(self, random, risk, treat, level, member):
        """Periods by subjects. The last visit's share of zeros raises the chance of a visit, and lowers spending."""
        shape = (*risk.shape, len(CATEGORIES))
        multiplies = self.scale == "ratio"
        coming = random.random(risk.shape) / (0.12 * np.exp(0.2 * risk + ON_VISITS * treat))
        buying = random.random(shape) / np.exp(multiplies * treat[..., None] * ON_BUYING)
        visited, zeros = np.zeros(risk.shape, dtype=bool), np.zeros((self.periods + 1, self.subjects))
        for t in range(self.periods):
            visited[t] = coming[t] < np.exp(0.4 * zeros[t])
            zeros[t + 1] = np.where(visited[t], (buying[t] >= _chance(zeros[t])).mean(axis=1), zeros[t])

        risk, treat, level, zeros = (each[visited] for each in (risk, treat, level, zeros[:-1]))
        member, chance = member[visited.nonzero()[1]], _chance(zeros)
        modified = (PSI["risk"] * risk + PSI["member"] * member)[:, None]
        amounts = np.exp(0.5 * risk + 0.3 * member - 0.4 * zeros + level)[:, None] * random.gamma(
            3, 1 / 3, chance.shape
        )
        if multiplies:
            amounts *= np.exp(treat[:, None] * (ON_AMOUNT + modified))
        else:
            amounts += treat[:, None] * (ON_BUYING + ON_AMOUNT + modified) / chance
        outcomes = np.full(shape, np.nan)
        outcomes[visited] = np.where(buying[visited] < chance, amounts, 0)
        return visited, outcomes

    def _from_log(self, random, risk, treat, home, member, visited, outcomes):
        time, subject = visited.nonzero()
        visits = {"subject": subject, "time": time} | dict(zip(CATEGORIES, outcomes[visited].T, strict=True))
        time, region = np.indices(risk.shape).reshape(2, -1)
        calendar = {"region": region, "time": time, "week": time // WEEK, "risk": risk.ravel(), "treat": treat.ravel()}
        subjects = {"subject": np.arange(self.subjects), "region": home, "member": member}
        return mzic.Panel(*map(pd.DataFrame, (visits, calendar, subjects)), outcomes=CATEGORIES)

    def _from_periods(self, random, risk, treat, home, member, visited, outcomes):
        sampling = np.ones(self.subjects)
        if self.sampled:
            sampling = np.where((np.nansum(outcomes, axis=2) * (2 * treat - 1)).sum(axis=0) > 0, 0.9, 0.3)
        time, subject = np.broadcast_to(random.random(self.subjects) < sampling, risk.shape).nonzero()
        columns = {"risk": risk, "treat": treat} | dict(zip(CATEGORIES, np.moveaxis(outcomes, 2, 0), strict=True))
        table = pd.DataFrame(
            {"subject": subject, "time": time, "member": member[subject], "weight": 1 / sampling[subject]}
            | {name: column[time, subject] for name, column in columns.items()}
        )
        weights = "weight" if self.sampled else None
        return mzic.Panel.from_periods(table, subject="subject", time="time", outcomes=CATEGORIES, weights=weights)


def paper_margins(setting, seed, **size):
    """The paper's world, with its two parts of the effect as the truth."""
    world = mzic.simulate.paper(setting, seed=seed, **size)
    terms = [f"{part}:{term}" for part in ("buying", "amount") for term in world.truth.index]
    truth = pd.Series([*PSI_P[setting], *PSI_Y[setting]], terms)
    return SimpleNamespace(panel=world.panel, truth=truth, model=world.model)


def shop_per_period(seed):
    """The truth is each category's log ratio where both modifiers are 0, per period and for visits alone."""
    world = Shop()(seed)
    parts = {"per period": ON_BUYING + ON_AMOUNT + ON_VISITS, "visits": ON_VISITS}
    world.truth = pd.concat({part: pd.Series(value, CATEGORIES) for part, value in parts.items()})
    return world


def _chance(zeros):
    return expit(np.array([0.4, 0.9]) - 0.5 * zeros[:, None])


def lasting(random, shape, carry):
    """Standard normal series down the rows, each value correlated with the last by `carry`."""
    noise = random.standard_normal(shape)
    noise[1:] *= np.sqrt(1 - carry**2)
    return lfilter([1], [1, -carry], noise, axis=0)


@cache
def _model(statements, scale):
    return mzic.Model(SPEC, scale=scale).update(*statements)
