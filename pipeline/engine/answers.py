"""An answer in the archive, where no batches lie behind it."""

from ...data.archive.schema import ANSWER
from ...data.archive.stages import Stage
from ...tasks.estimate import Answer, Estimate


def has_answer(stage: Stage) -> bool:
    """Whether the stage holds its answer."""
    return stage.archive.has(f"{stage.name}/{ANSWER.path}")


def write_answer(stage: Stage, answer: Answer) -> None:
    """Store the answer as /stages/KEY/answer."""
    estimates = {"": answer.estimate} | {f"{k}_": x for k, x in answer.related.items()}
    arrays = {
        prefix + name: values
        for prefix, x in estimates.items()
        for name, values in (("value", x.values), ("deviation", x.deviations), ("floor", x.floor))
    }
    attributes = {
        "additive": answer.estimate.additive,
        "related": list(answer.related),
        "unidentified": [prefix for prefix, x in estimates.items() if not x.identified],
        "warnings": list(answer.warnings),
        "diagnostics": dict(answer.diagnostics),
        "draws": answer.draws,
    }
    stage.archive.write(
        f"{stage.name}/{ANSWER.path}",
        ANSWER.dataset(attributes, **arrays, standalone=answer.standalone),
    )


def read_answer(stage: Stage) -> Answer:
    """The inverse of `write_answer`."""
    stored = stage.archive.read(f"{stage.name}/{ANSWER.path}")
    attributes = stored.attrs

    def estimate(prefix: str) -> Estimate:
        value, deviation, floor = (
            stored[prefix + key].values for key in ("value", "deviation", "floor")
        )
        identified = prefix not in attributes["unidentified"]
        return Estimate(value, deviation, floor, attributes["additive"], identified)

    return Answer(
        estimate(""),
        tuple(attributes["warnings"]),
        attributes["diagnostics"],
        attributes["draws"],
        stored["standalone"].values if "standalone" in stored else None,
        related={name: estimate(f"{name}_") for name in attributes["related"]},
    )
