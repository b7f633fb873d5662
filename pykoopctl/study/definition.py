"""What a study consists of, and the studies that are built in."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from pykoopctl import gallery
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.regions import Region, grid

if TYPE_CHECKING:
    from pykoopctl.study.data.holdout import Holdout

#: A table of a TOML file, or the options of a call.
Section = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Experiment:
    """The simulations behind the plots. What is left out is taken from the region and the poles."""

    steps: int = 100
    dt: float | None = None
    x0: Any = None
    amplitude: Any = None


@dataclass(frozen=True, eq=False)
class Study:
    """A lifted plant, where to model it, and options for `l2_optimal` and `h2_optimal`.

    `rivals` holds further models to compare. With a `holdout`, the plant was fitted to data, and
    `notes` say how the fits depart from least squares. `tube` and `control` hold the options for
    `tube_optimal` and for a controller, if the study asks for those.
    """

    name: str
    lpv: KoopmanLPV
    region: Region
    synthesis: dict[str, Any] = field(default_factory=dict)
    experiment: Experiment = field(default_factory=Experiment)
    rivals: dict[str, Any] = field(default_factory=dict)
    holdout: "Holdout | None" = None
    #: The models that are scored by re-lifted runs.
    relifted: tuple[str, ...] = ()
    #: Another holdout, with the models fitted to it, if `holdout` itself keeps nothing back.
    refitted: "tuple[Holdout, dict[str, Any]] | None" = None
    notes: list[str] = field(default_factory=list)
    plant: ct.NonlinearIOSystem | None = None
    tube: dict[str, Any] | None = None
    control: dict[str, Any] | None = None
    seeks_tube: bool = True
    #: Whether models are compared beside a controller. With none, they always are.
    asks_for_models: bool = False

    @property
    def needs_bounds(self) -> bool:
        """Whether it is an error if there are none. A fit is worth having without."""
        return self.holdout is None or self.asks_for_models


def paper_study() -> Study:
    """The paper's own grid, initial state and inputs, with the EDMD matrix that it prints."""
    region = grid(
        x1=np.linspace(-2.5, 2.5, 101), x2=np.linspace(-10, 2.5, 51), u=np.linspace(-1.6, 2.0, 19)
    )
    example = gallery.paper()
    return Study(
        "paper",
        example.lift(),
        region,
        experiment=Experiment(x0=[1.0, 1.0], amplitude=1.0),
        rivals={"EDMD in the paper": np.array([[1], [0.4902], [0.3093]])},
        plant=example.plant,
        seeks_tube=False,
    )


def gallery_study(name: str) -> Study:
    example = getattr(gallery, name)()
    synthesis = {"discount": example.discount}
    return Study(name, example.lift(), example.region, synthesis, plant=example.plant)
