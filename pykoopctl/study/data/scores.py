"""How well a study's models predict its data, as a table and as plots."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from pykoopctl.display import text_table
from pykoopctl.errors import KoopmanError, warn
from pykoopctl.simulation.validation import Validation, validate
from pykoopctl.study.data.holdout import Holdout
from pykoopctl.study.results import Figure, Results, paragraph

_LONGEST_HORIZON = 50


def horizon_for(radius: float) -> int | None:
    """Return the steps in which the error of an unstable model grows about tenfold."""
    if radius <= 1:
        return None
    return max(1, min(round(math.log(10) / math.log(radius)), _LONGEST_HORIZON))


def scores_of(
    models: Mapping[str, Any], holdout: Holdout, relifted: tuple[str, ...] = ()
) -> dict[str, Validation]:
    """Score all models on the same samples. One that cannot be run is left out."""
    data, scores = holdout.scored(holdout.initial or 1), {}
    for name, model in models.items():
        try:
            scores[name] = validate(
                model,
                data,
                initial=holdout.initial,
                horizon=holdout.horizon,
                relift=name in relifted,
            )
        except KoopmanError as error:
            warn(f"The {name} model has no score. {error}")
    return scores


def print_scores(
    scores: Mapping[str, Validation], holdout: Holdout, results: Results, *notes: str
) -> None:
    if not scores:
        return
    rows = [
        [name + ", re-lifted" * score.method.endswith("re-lifted"), *_cells(score)]
        for name, score in scores.items()
    ]
    header = [cell for name in holdout.record.measured for cell in (name, "fit")]
    kind = f"{holdout.horizon}-step" if holdout.horizon else "free-run"
    text = " ".join([results.reword(holdout.scope), *filter(None, notes)])
    print(f"{text_table([f'{kind} RMSE', *header], rows, [paragraph(text)])}\n", flush=True)


def _cells(score: Validation) -> Iterator[str]:
    for error, fit in zip(score.rmse, score.fit, strict=True):
        yield "diverges" if score.diverged else f"{error:.4g}"
        yield f"{fit:.1f}%" if -1000 < fit <= 100 else "-"


def score_figures(scores: Mapping[str, Validation], holdout: Holdout) -> Iterator[Figure]:
    where = "data that it was not fitted to" if holdout.held or holdout.test_name else "its data"
    for name, score in scores.items():
        title = "The identified plant" if name == "plant" else f"The {name} model"
        yield f"{name.lower()}.png", f"{title}, on {where}", score.plot
