"""An insurer's account, gross and net: its exceedance curves, and what each cover is worth."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...models.arrays import Floats
from ...models.measures.discrete import discrete_risk, risk_of_steps
from ...models.measures.risk import RiskMeasure
from ...models.positions import Layer, Position
from ...models.positions.layer import in_order
from ..methods.survey import Means, Section

RETURN_PERIODS = (2, 5, 10, 20, 50, 100, 200, 250, 500, 1000)


@dataclass(frozen=True)
class Account:
    """Weighted years in independent sections. `series` has the losses in them, by name.

    Those are "gross" and "net", the largest single event's as "gross_event" and "net_event" if
    there are events, and by its number the net loss without each of the `covers`.
    """

    covers: Sequence[Layer]
    weights: Sequence[Floats]
    series: Mapping[str | int, Sequence[Floats]]
    means: Floats  # by value or error, cover, and recovery, premium or the change without it

    @staticmethod
    def of(
        positions: Sequence[Position], sections: Iterable[Section], known: dict[str, float]
    ) -> "Account":
        """The account of these positions. `known` has the lines' means."""
        covers = [x for x in positions if isinstance(x, Layer) and x.ceded]
        changes = [_changes_without(cover, positions) for cover in covers]
        weights, series, means = [], {}, Means(known)
        for section in sections:
            losses = {position: section.loss(position) for position in positions}
            net, rows = np.sum(list(losses.values()), axis=0), []
            own: dict[str | int, Floats] = {
                "gross": net - sum(losses[cover] for cover in covers),
                "net": net,
            }
            for number, (cover, changed) in enumerate(zip(covers, changes, strict=True)):
                paid = section.cessions.of(cover.contract)
                change = sum(section.loss(new) - losses[old] for old, new in changed)
                rows += [
                    *(-cover.size * (x + 0 * net) for x in (paid.recovery, paid.premium)),
                    change,
                ]
                own[number] = net + change
            for name, values in (own | _largest_events(section, positions)).items():
                series.setdefault(name, []).append(values)
            weights.append(section.weights)
            means.add(section, np.reshape(rows, (-1, len(net))))
        return Account(covers, weights, series, np.reshape(means.found(), (2, len(covers), 3)))

    def quantiles(self, name: str, periods: Sequence[int]) -> Floats:
        """Two rows: the series' losses at these return periods, and their standard errors."""

        def at(values: Floats, weights: Floats) -> list[float]:
            order = np.argsort(-values)
            steps = values[order], np.cumsum(weights[order]) / weights.sum()
            return [risk_of_steps(RiskMeasure("var", (1 - 1 / x,)), *steps) for x in periods]

        whole = at(np.concatenate(self.series[name]), np.concatenate(self.weights))
        return np.array([whole, _error(list(map(at, self.series[name], self.weights)))])

    def capital_saved(self, measure: RiskMeasure, *, net_of_mean: bool) -> Floats:
        """Two rows: by how much the risk would rise without each cover, and its standard error."""

        def risks(name: str | int) -> Floats:
            own = [np.concatenate(self.series[name]), *self.series[name]]
            weights = np.concatenate(self.weights), *self.weights
            return np.array([discrete_risk(measure, *x) for x in zip(own, weights, strict=True)])

        net = risks("net")
        rises = np.reshape([risks(k) - net for k in range(len(self.covers))], (-1, len(net))).T
        mean, error = self.means[..., 2] * net_of_mean
        return np.array([rises[0] - mean, np.hypot(_error(rises[1:]), error)])


def _error(by_section: Sequence[Sequence[float]] | Floats) -> Floats:
    return np.std(by_section, axis=0, ddof=1) / len(by_section) ** 0.5


def _changes_without(
    cover: Layer, positions: Sequence[Position]
) -> list[tuple[Position, Position]]:
    """Each position whose loss is another without the cover, and what it then is."""
    others = in_order([x.sized(0.0) if x is cover else x for x in positions])
    return [(old, new) for old, new in zip(positions, others, strict=True) if old != new]


def _largest_events(section: Section, positions: Sequence[Position]) -> dict[str, Floats]:
    """Each year's largest event, gross and net of the covers that pay event by event."""
    if not (section.events and section.events.losses):
        return {}
    years, losses = section.events
    sums = np.zeros((2, len(years)))  # what is written, and what is ceded
    for position in positions:
        if position.linear and position.asset in losses:
            sums[0] += position.size * losses[position.asset]
        elif isinstance(position, Layer) and position.contract.by_event:
            sums[int(position.ceded)] += (
                position.size * section.cessions.in_events(position.contract).recovery
            )
    largest = np.zeros((2, len(section.weights)))
    for row, own in zip(largest, (sums[0], sums.sum(axis=0)), strict=True):
        np.maximum.at(row, years, own)
    return {"gross_event": largest[0], "net_event": largest[1]}
