"""An insurer's tables: its lines gross and net, its covers, and its losses by return period.

The last two come from years that are drawn when a table is first wanted, with a fixed seed.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ...data.archive.inputs import archived_rows
from ...data.archive.model import stored_model
from ...data.archive.names import digest
from ...data.archive.store import Archive
from ...data.scenarios.rows import Rows
from ...models.arrays import Floats
from ...models.cessions import Cessions
from ...models.holdings import Holdings
from ...models.margins import EventLine
from ...models.portfolio import Portfolio
from ...models.positions import Layer
from ...tasks.explain.account import RETURN_PERIODS, Account
from ...tasks.methods.survey import SECTIONS, Section, sections
from ...tasks.simulate.accounts.catalogues import Years
from ...tasks.streams import stream
from ..engine.recent import Recent
from ..engine.solver import solve_in_process
from ..engine.source import Source
from .figures import Figures

_FEWEST_BEYOND = 2 * SECTIONS  # rows of scenarios beyond a return period that is shown
_MOST_VALUES = 2**26  # of scenarios, which are read whole
_CLEAR_OF_ZERO = 2.0  # standard errors
_accounts = Recent(1)


def line_rows(figures: Figures, archive: Archive | None) -> pd.DataFrame | None:
    """A row for each line. A cover on several is split among them as its recoveries are."""
    book, answer, question = figures.book.risky, figures.solution.answer, figures.question
    estimate = answer.ungrouped if question.by else figures.estimate.picked(figures.book.risky_rows)
    if parts := book.by_line:
        book, estimate = parts[0], answer.by_line
        if estimate is None and archive and figures.error_kind == "sampling":
            source = Source.of(archived_rows(archive))
            estimate = solve_in_process(source, book, replace(question, by=""), 0).estimate
    if estimate is None:
        return None
    homes = [x.part if isinstance(x, Layer) and x.part else x.asset for x in book.positions]
    homes = [
        home if x.size or x.outright else None
        for x, home in zip(book.positions, homes, strict=True)
    ]
    codes, lines = pd.factorize(np.array(homes, object))
    members = 1.0 * (codes[:, None] == np.arange(len(lines)))
    ceded, columns = np.array([[x.ceded] for x in book.positions]), {}
    for name, own in (("gross", members * ~ceded), ("ceded", members * ceded), ("net", members)):
        columns |= {name: estimate.values @ own + 0.0, f"{name}_se": estimate.errors(own)}
    share = columns["net"] / (figures.total or np.nan)
    return pd.DataFrame(columns | {"share": share}, pd.Index(lines, name="line"))


def cover_rows(figures: Figures, account: Account) -> pd.DataFrame:
    """A row for each ceded layer, with what it recovers, what it saves and what that costs."""
    question, covers = figures.question, account.covers
    saved, error = account.capital_saved(question.measure, net_of_mean=question.net_of_mean)
    (recovery, further, _), (recovery_se, *_) = account.means.swapaxes(1, 2)
    premium = np.array([np.nan if x.premium is None else -x.size * x.premium for x in covers])
    contributions = (
        {} if question.by else dict(zip(figures.positions, figures.contribution, strict=True))
    )
    cost = premium + further - recovery
    columns = {
        "terms": [cover.terms for cover in covers],
        "share": [-cover.size for cover in covers],
        "contribution": [contributions.get(cover.position, np.nan) for cover in covers],
        "premium": premium,
        "reinstatement_premium": further,
        "expected_recovery": recovery,
        "expected_recovery_se": recovery_se,
        "capital_saved": saved,
        "capital_saved_se": error,
        "cost": cost,
        "cost_of_capital": cost / np.where(saved > _CLEAR_OF_ZERO * error, saved, np.nan),
    }
    return pd.DataFrame(columns, pd.Index([cover.position for cover in covers], name="cover"))


def exceedance_rows(account: Account) -> pd.DataFrame | None:
    """A row for each return period, with the year's loss (AEP) and its largest event's (OEP)."""
    years = sum(map(len, account.weights))
    if not (periods := [x for x in RETURN_PERIODS if x * _FEWEST_BEYOND <= years]):
        return None
    names = {
        "gross": "gross_aep",
        "net": "net_aep",
        "gross_event": "gross_oep",
        "net_event": "net_oep",
    }
    columns = {}
    for series, name in ((x, name) for x, name in names.items() if x in account.series):
        columns[name], columns[f"{name}_se"] = account.quantiles(series, periods)
    return pd.DataFrame(columns, pd.Index(periods, name="return period"))


def account_of(book: Holdings, archive: Archive) -> Account | None:
    """The book's years under the run's model or scenarios, unless those are too many or too few."""
    held, identity = [x for x in book.risky.positions if x.size], archive.attributes["identity"]

    def drawn() -> Account | None:
        if (model := stored_model(archive)) is None:
            rows = archived_rows(archive)
            if rows.values is None and rows.pieces[-1].start * len(rows.assets) > _MOST_VALUES:
                return None
            enough = len(values := rows.whole()) >= _FEWEST_BEYOND * rows.samples
            return Account.of(held, _of_rows(rows, values), {}) if enough else None
        portfolio = Portfolio.holding(model, held)
        margins, rng = portfolio.model.margins, stream(identity["seed"], "", "account")
        in_full = [line for line, margin in margins.items() if isinstance(margin, EventLine)]
        in_full += [
            line for x in held if isinstance(x, Layer) and x.per == "event" for line in x.lines
        ]
        means = {line: margin.mean for line, margin in margins.items()}
        placed = {position.position: position for position in portfolio.positions}
        return Account.of(
            [placed[x.position] for x in held], sections(portfolio, rng, in_full), means
        )

    return _accounts.get(digest(identity, [x.to_table() for x in held]), drawn) if held else None


def _of_rows(rows: Rows, values: Floats) -> Iterator[Section]:
    chances = np.ones(len(values)) if rows.chances is None else rows.chances
    homes = np.arange(len(values)) // rows.samples % SECTIONS
    for own in (homes == k for k in range(SECTIONS)):
        years = Years(dict(zip(rows.assets, values[own].T, strict=True)))
        yield Section(chances[own], years, Cessions(years.losses), None)
