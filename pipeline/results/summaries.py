"""What the terminal and the report both say about a result."""

from collections.abc import Iterable

from ...models.model import Model
from ..text import span, with_error, with_estimation_error
from .allocation import Allocation
from .backtest import Backtest

ERROR_NOTES = {
    "simulation": (
        "Standard errors (se) measure simulation error given the model, not the model's error."
    ),
    "numerical": "With no draws, se is numerical error given the model, not the model's error.",
    "sampling": ("Standard errors (se) are the sampling error of the scenarios' rows."),
}
_ESTIMATED = (
    "± is estimation error: the standard error from fitting the model to limited data. The 90% "
    "intervals include simulation error. Neither shows whether the model suits the market."
)
_UNMEASURED = "Estimation error, which is usually far larger than se, was not measured."
NO_ANSWER = "no answer"
LEAGUE_NOTE = "The league: mean FZ0 score × 100, where lower is better, with Diebold–Mariano tests."
GROUPS_NOTE = "Beyond VaR: each group's mean loss less its contribution, as a share of ES."
_TESTS = {
    "kupiec": "Kupiec: the rate",
    "independence": "Christoffersen: independence",
    "christoffersen": "Christoffersen: both",
    "acerbi_szekely": "Acerbi–Székely: ES",
}


def error_notes(allocations: Iterable[Allocation]) -> list[str]:
    """What their errors mean, a line each."""
    notes = []
    for own in allocations:
        fitted = own.basis.period is not None and own.error_kind != "sampling"
        notes.append(_ESTIMATED if own.whole_spread else ERROR_NOTES[own.error_kind])
        if fitted and not own.refits and not own.question.refits:
            notes.append(_UNMEASURED)
    return list(dict.fromkeys(notes))


def alike(allocations: Iterable[Allocation]) -> list[list[Allocation]]:
    """The sets of allocations that ask the same question of the same portfolio."""
    groups: dict[str, list[Allocation]] = {}
    for allocation in allocations:
        question = allocation.question.asked(), allocation.positions, allocation.exposure.tolist()
        groups.setdefault(repr(question), []).append(allocation)
    return [group for group in groups.values() if len(group) > 1]


def copula_text(model: Model) -> str:
    """Such as "t, df 5"."""
    copula = model.copula.to_table()
    scalars = "".join(f", {k} {v:g}" for k, v in copula.items() if isinstance(v, float))
    return "survival " * copula.get("survival", False) + copula["family"] + scalars


def backtest_summary(backtest: Backtest) -> dict[str, str]:
    """Its counts and tests, by heading."""
    tests, summary = backtest.tests, backtest._summary()
    details = {
        "method": backtest.method,
        "forecasts": f"{backtest.forecasts:,}",
        "exceedances of VaR": f"{backtest.exceedances} ({summary['expected']:.3g} expected)",
        "traffic light": tests["traffic_light"],
    }
    for key in ("latest_250", "worst_250") if backtest.forecasts > 250 else ():
        details[f"in the {key.replace('_', ' ')}"] = "{exceedances} ({traffic_light})".format(
            **tests[key]
        )
    for key, name in _TESTS.items():
        if key in tests:
            text = "{statistic:.3g} (p = {p_value:.2g})"
            details[name] = (
                "needs ES above 0" if tests[key]["p_value"] is None else text.format(**tests[key])
            )
    if "acerbi_szekely" in tests:
        details["verdict: the worse of VaR's and ES's"] = backtest.verdict
    return details


def portfolio_figure(allocation: Allocation) -> tuple[float, float | None]:
    """The portfolio's own figure, and its standard error."""
    if allocation.total is not None:
        return allocation.total, allocation.total_se
    return allocation.portfolio_statistic or 0.0, allocation.portfolio_statistic_se


def portfolio_text(allocation: Allocation) -> str:
    """That figure ± its estimation error, or without refits ± its standard error."""
    if not allocation.converged:
        return NO_ANSWER
    value, error = portfolio_figure(allocation)
    spread = allocation.whole_spread
    return with_estimation_error(value, spread[0]) if spread else with_error(value, error)


def no_answer_text(allocation: Allocation) -> str:
    """What can be said of a run that stopped far from its tolerance."""
    value, error = portfolio_figure(allocation)
    text = f"Method {allocation.method!r} stopped after {allocation.draws:,} draws"
    text += ", too few for its tolerance."
    rough = error and span(value - 3 * error, value + 3 * error, 10 * error)
    return f"{text} They suggest {rough}." if rough else text


def portfolio_interval(allocation: Allocation) -> str:
    """Its 90% interval, if it has one."""
    spread = allocation.whole_spread
    return span(*spread[1], spread[0]) if spread else ""


def refits_text(allocation: Allocation) -> str:
    """Such as "100 refits, of which 2 failed"."""
    failed = allocation.failed_refits
    return f"{allocation.refits:,} refits" + f", of which {failed:,} failed" * bool(failed)
