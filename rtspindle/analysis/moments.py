"""A mean and its spread, of more values than are kept."""

import numpy as np

from rtspindle.analysis.reference.channel import Floats


class Moments:
    """Of numbers, or of curves point by point."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = self._squares = np.zeros(())

    def add(self, values: Floats) -> None:
        """They are counted along the first axis. This is Chan's update, which loses no digits."""
        if not len(values):
            return
        mean, before = values.mean(axis=0), self.count
        self.count += len(values)
        shift, share = mean - self.mean, len(values) / self.count
        own_squares = ((values - mean) ** 2).sum(axis=0)
        self._squares = self._squares + own_squares + shift**2 * before * share
        self.mean = self.mean + shift * share

    @property
    def sd(self) -> Floats:
        """It needs two values or more."""
        return np.asarray(np.sqrt(self._squares / (self.count - 1)))

    @property
    def error(self) -> Floats:
        """The standard error of the mean."""
        return np.asarray(self.sd / np.sqrt(self.count))
