"""Random jobs against a plain simulation, in standard errors."""

import re

import numpy as np
import pytest
from generated.accounts import account_losses, random_account
from generated.jobs import random_job
from generated.loans import loan_losses, random_bank
from generated.simulator import position_losses, simulate

from riskalloc.models import InputError
from riskalloc.pipeline import allocate, run, whatif

QUICK, SLOW, ALL = 24, 120, 3000
# Refusals that the manual lists. Any other fails the test.
REFUSALS = r"method '\w+' does not apply"


def answer(job, trades, seed, tolerance):
    (asked,) = job["allocate"].values()
    asked = asked | {"tolerance": tolerance, "max_draws": round(300 / tolerance**2)}
    if job["seed"] % 4 == 2 and not trades:  # put to the archive of another question
        first = {"measure": "es", "level": 0.95, "draws": 4096}
        result = run(job | {"seed": seed, "allocate": {"first": first}}, out=f"{seed}.zarr")
        own = allocate(result, **asked)
    else:
        result = run(job | {"seed": seed, "allocate": {"case": asked}})
        own = whatif(result, trades=trades, hedges=0)["case"].after if trades else result["case"]
    whole = own.estimate.total, own.estimate.total_error
    return np.r_[own.contribution, whole[0]], np.r_[own.se, whole[1]], own


def worst_miss(job, trades, attempt, draw=position_losses, more=4):
    """In standard errors of the difference. A later attempt has new numbers, and more of them."""
    found, errors, own = answer(job, trades, job["seed"] + attempt, 0.01 / 2**attempt)
    held = job["credit"]["loans"] if "credit" in job else job["portfolio"]["positions"]
    book = {"positions": held + trades}
    rng = np.random.default_rng([job["seed"], attempt])
    wanted, noise, jumps = simulate(
        job | {"portfolio": book}, rng, 2 ** (17 + more * attempt), draw
    )
    if len(wanted) > len(found):
        drawn = [getattr(x, "plain", True) is False for x in own.holdings.positions]
        found = np.r_[found, own.standalone]
        errors = np.r_[errors, 0.01 * np.abs(own.standalone) * drawn]  # as the manual says
    resolution = 2e-4 * np.abs(wanted).max() + 1e-9  # an outcome too rare for the plain draws
    misses = (np.abs(found - wanted) - jumps - resolution) / (np.hypot(errors, noise) + 1e-300)
    return misses.max(), f"{own.method}: {found} ± {errors} for {wanted} ± {noise}"


def marked(number):
    marks = [pytest.mark.slow] * (number >= QUICK) + [pytest.mark.exhaustive] * (number >= SLOW)
    return pytest.param(number, marks=marks)


@pytest.mark.parametrize("number", list(map(marked, range(ALL))))
def test_a_random_job_agrees_with_a_plain_simulation(number):
    """Among thousands of figures some miss by chance, so a doubtful job is settled afresh."""
    job, trades = random_job(number)
    try:
        miss, report = worst_miss(job, trades, 0)
    except InputError as refusal:
        assert re.search(REFUSALS, str(refusal)), refusal
        job["allocate"]["case"] |= {"method": "auto"}
        miss, report = worst_miss(job, trades, 0)
    if not miss < 3.5:
        miss, report = worst_miss(job, trades, 1)
        assert miss < 4.5, report


def insurers_losses(job, rng, n):
    return account_losses(job["model"], job["portfolio"]["positions"], rng, n)[0].sum(axis=2).T


@pytest.mark.parametrize("number", [marked(number) for number in range(0, ALL, 3)])
@pytest.mark.parametrize(
    ("made", "draw"), [(random_account, insurers_losses), (random_bank, loan_losses)]
)
def test_a_random_insurer_or_bank_agrees_with_a_plain_simulation(made, draw, number):
    job, trades = made(number)
    miss, report = worst_miss(job, trades, 0, draw)
    if not miss < 3.5:
        miss, report = worst_miss(job, trades, 1, draw, 2)
        assert miss < 4.5, report
