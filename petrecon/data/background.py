"""Expected randoms and scatter."""

from collections.abc import Callable

import numpy as np

from petrecon.data.sinograms import Sinograms, SparseSinogram, check_sinogram


class Background(Sinograms):
    """Expected counts, (frame, [TOF,] plane, view, bin). Without a TOF axis, each line's are shared among its TOF bins.

    `background[t]` is frame t as it is stored. The methods give it in the form that a caller needs, so that no caller
    has to know whether it has a TOF axis.
    """

    def __init__(self, shape: tuple[int, ...], load: Callable[[int], np.ndarray], n_tof_bins: int) -> None:
        super().__init__(shape, load)
        self.n_tof_bins = n_tof_bins

    @staticmethod
    def for_tof_bins(values: np.ndarray | Sinograms, n_tof_bins: int) -> "Background":
        """Wrap sinograms as the background of counts that have so many TOF bins."""
        if isinstance(values, Background) and values.n_tof_bins == n_tof_bins:
            return values
        series = Sinograms.of(values)
        return Background(series.shape, series.__getitem__, n_tof_bins)

    @property
    def has_tof_axis(self) -> bool:
        return len(self.shape) == 5

    @property
    def _share(self) -> np.float32:
        """The fraction of a stored value that falls in one TOF bin."""
        return np.float32(1 if self.has_tof_axis else 1 / self.n_tof_bins)

    def per_bin(self, frame: int) -> np.ndarray:
        """The expected counts in each bin, as an array that broadcasts to ([TOF,] plane, view, bin)."""
        return self[frame] * self._share

    def at(self, frame: int, counted: SparseSinogram) -> np.ndarray:
        """The expected counts at each entry of a frame's counts."""
        values = self[frame]
        check_sinogram(values, f"frame {frame + 1} of the background")
        return counted.sample(values) * self._share

    def summed_over_tof(self, frame: int) -> np.ndarray:
        """The expected counts on each line: (plane, view, bin)."""
        return self[frame].sum(axis=0) if self.has_tof_axis else self[frame]

    def plus_lines(self, lines: Sinograms) -> "Background":
        """This background plus another, (frame, plane, view, bin), that has no TOF profile."""
        share = np.float32(1 / self.n_tof_bins if self.has_tof_axis else 1)
        return Background(self.shape, lambda t: share * lines[t] + self[t], self.n_tof_bins)
