"""Which box to work on next. This decides how much is proven in the time, never what is true."""

import numpy as np

from pykoopctl.checks import Array

#: A box waits while another is this many times as promising. A sample of flight costs almost as
#: much for few boxes as for a tenth of a batch, so until there are that many, far worse ones do.
_LEAD, _LEAD_OF_FEW = 16, 256
#: Boxes of a size at which fewer than this share of the flights land are split without one.
_FUTILE = 0.15
_DEPTHS = 1100


class Agenda:
    """What is expected of each leaf of a paving that is `waiting`, or in flight.

    Its `hope` is the share of the region that it may add, and its `distance` the samples that its
    corners take to reach what is proven. It is `ready` to fly once all of those are known to.
    Near boxes go first: they are cheap, and bring the far ones nearer. So do the small ones around
    the core, which count for `leverage` times their size until the proven `share` dwarfs them.
    """

    def __init__(self, room: int, batch: int) -> None:
        self.batch = batch
        self.hope, self.distance, self.leverage = np.zeros((3, room))
        self.waiting, self.ready = np.zeros((2, room), dtype=bool)
        self.depth = np.zeros(room, dtype=np.int16)
        self.hope[0], self.leverage[0], self.waiting[0], self.share = 1.0, 1.0, True, 0.0
        self._flown, self._lost = np.zeros((2, _DEPTHS))

    def divide(self, leaves: np.ndarray, children: np.ndarray) -> None:
        """Replace leaves by their children, which come in pairs."""
        parents = leaves.repeat(2)
        self.hope[children], self.depth[children] = self.hope[parents] / 2, self.depth[parents] + 1
        self.distance[children], self.ready[children] = self.distance[parents], self.ready[parents]
        self.leverage[children] = self.leverage[parents]
        self.waiting[leaves], self.waiting[children] = False, self.depth[children] < _DEPTHS

    def launch(self, leaves: np.ndarray) -> None:
        self.waiting[leaves] = False
        self._flown += np.bincount(self.depth[leaves], minlength=_DEPTHS)

    def lose(self, leaves: np.ndarray) -> None:
        self._lost += np.bincount(self.depth[leaves], minlength=_DEPTHS)

    def forget(self, leaves: np.ndarray) -> None:
        """Allow for a proven set that has grown since these leaves were last looked at."""
        self.ready[leaves] = False
        self.distance[leaves] /= 2
        self._flown, self._lost = self._flown / 2, self._lost / 2

    @property
    def _odds(self) -> Array:
        """For each depth, the chance that a flight lands."""
        return np.maximum(1 - self._lost / (self._flown + 8), 0.0)

    def futile(self, leaves: np.ndarray) -> np.ndarray:
        """Tell which leaves are too large to be worth a flight."""
        return self._odds[self.depth[leaves]] < _FUTILE

    def best(self, leaves: np.ndarray, rivals: np.ndarray, count: int) -> np.ndarray:
        """Return up to `count` leaves that need not wait for others or for `rivals`, best first."""
        promise, rival = self._promise(leaves), self._promise(rivals)
        lead = _LEAD_OF_FEW if 10 * len(rivals) < self.batch else _LEAD
        leading = lead * promise >= promise.max(initial=rival.max(initial=0.0))
        leaves, promise = leaves[leading], promise[leading]
        best = np.argpartition(-promise, count)[:count] if len(leaves) > count else slice(None)
        return leaves[best][np.argsort(-promise[best], kind="stable")]

    def _promise(self, leaves: np.ndarray) -> Array:
        """Return the share of the region to be gained, for each sample of flight."""
        # A box that is too large is worth as much as one of its parts that is small enough.
        odds = np.max([np.roll(self._odds, -i) / 2**i for i in range(8)], axis=0)
        hope = self.hope[leaves]
        hope *= np.where(256 * hope > self.share, self.leverage[leaves], 1.0)
        return hope * odds[self.depth[leaves]] / (8 + self.distance[leaves])
