"""Compartment models, with a plasma input or a reference region."""

import itertools

import numpy as np
import scipy

from petrecon.errors import InputError
from petrecon.kinetics.models import _compartment_kernels as kernels
from petrecon.kinetics.models.prediction import tissue_curves
from petrecon.kinetics.models.problem import Array, Linearised, Model, Problem, is_vague

_BOUNDS = {"K1": (0.0, 5.0), "k2": (1e-4, 5.0), "k3": (0.0, 2.0), "k4": (1e-4, 2.0), "vB": (0.0, 0.99)}
_BOUNDS |= {"R1": (1e-3, 10.0), "k2prime": (1e-3, 2.0), "BPND": (-0.95, 30.0)}
_CURVES_AT_ONCE = 8192


class _Compartments(Model):
    """Fitted by Levenberg-Marquardt, from the best start in each of several strata of a library of shapes."""

    family: int
    coefficients: tuple[str, ...]
    absent: tuple[str, ...] = ()

    def _known(self, problem: Problem) -> dict[str, float]:
        return dict.fromkeys(self.absent, 0.0) | problem.fixed

    def free(self, problem: Problem, coefficients: Array | None = None) -> Array:
        return np.array([i for i, name in enumerate(self.coefficients) if name not in self._known(problem)], np.int64)

    def limits(self, problem: Problem) -> dict[str, tuple[float, float]]:
        return {
            name: problem.bounds.get(name, _BOUNDS[name])
            for name in self.coefficients
            if name not in self._known(problem)
        }

    def _bounds(self, problem: Problem) -> Array:
        both = self.limits(problem) | {name: (value, value) for name, value in self._known(problem).items()}
        for name, (low, high) in both.items():
            if not (-0.99 if name == "BPND" else 0) <= low <= high <= (1 if name == "vB" else 100):
                raise InputError(
                    f"{name} is held within {low:g} to {high:g}, outside what the model allows; correct it"
                )
        return np.array([both[name] for name in self.coefficients], float).T.copy()

    def predict(self, problem: Problem, coefficients: Array) -> Array:
        return tissue_curves(
            coefficients, problem.driver, problem.blood, problem.frames, family=self.family, averaged=problem.averaged
        )

    def _library(self, problem: Problem, bounds: Array) -> tuple[Array, Array]:
        """(stratum, entry, ...): rate constants, and the curves that they give at unit amplitude without blood."""
        raise NotImplementedError

    def _start(self, entries: Array, amplitude: Array, direct: Array) -> Array:
        raise NotImplementedError

    def _highest_rate(self, bounds: Array) -> float:
        raise NotImplementedError

    def estimate(self, problem: Problem, curves: Array) -> tuple[Array, Array]:
        bounds, free, used = self._bounds(problem), self.free(problem), problem.used
        root = np.sqrt(problem.weights[used])
        scale = float(np.abs(problem.blood).max()) or 1.0
        rates, step = kernels.table_rates(self._highest_rate(bounds))
        table = np.ascontiguousarray(
            problem.driver.convolved(rates, problem.frames, averaged=problem.averaged)[:, used] * root / scale
        )
        blood, (entries, shapes) = problem.blood[used] * root / scale, self._library(problem, bounds)
        shapes, fixed_vb = shapes[..., used] * root / scale, problem.fixed.get("vB")
        # Amplitudes of a shape and of the blood follow by linear least squares, with the blood projected out.
        along = (shapes @ blood / (blood @ blood or 1)) * (fixed_vb is None)
        apart = shapes - along[..., None] * blood
        norms = np.maximum(np.linalg.norm(apart, axis=-1), 1e-30)
        strata, results = np.arange(len(entries)), []
        for start in range(0, len(curves), _CURVES_AT_ONCE):
            y = np.ascontiguousarray(curves[start : start + _CURVES_AT_ONCE, used] * root / scale)
            products = ((y - (fixed_vb or 0) * blood) @ (apart / norms[..., None]).reshape(-1, len(blood)).T).reshape(
                len(y), *norms.shape
            )
            best = (np.abs(products) if self.family == kernels.REFERENCE else products).argmax(axis=2)
            amplitude = np.take_along_axis(products, best[..., None], 2)[..., 0] / norms[strata, best]
            direct = (
                (y @ blood / (blood @ blood or 1))[:, None] - amplitude * along[strata, best]
                if fixed_vb is None
                else np.full_like(amplitude, fixed_vb)
            )
            starts = np.clip(np.nan_to_num(self._start(entries[strata, best], amplitude, direct)), *bounds)
            results.append(
                kernels.fit_curves(
                    self.family, y, table, step, blood, starts, free, bounds, 1e-11 if problem.thorough else 1e-6
                )
            )
        found = np.concatenate(results)
        coefficients = found[:, :-2]
        at_bound = ((coefficients <= bounds[0]) | (coefficients >= bounds[1]))[:, free].any(axis=1)
        return coefficients, at_bound + 2 * (found[:, -1] != 1)

    def _level(self, coefficients: Array) -> Array | None:
        """The distribution volume, or its ratio; None if the outcome is one that cannot run away."""
        raise NotImplementedError

    def undetermined(self, problem: Problem, coefficients: Array, curves: Array) -> Array:
        if self._level(coefficients[:1]) is None:
            return np.zeros(len(curves), bool)
        free, root, (low, high) = self.free(problem), np.sqrt(problem.weights), self._bounds(problem)
        rates, _ = kernels.table_rates(self._highest_rate(np.array([low, high])))
        table = problem.driver.convolved(rates, problem.frames, averaged=problem.averaged) * root
        spline = scipy.interpolate.CubicSpline(rates, table)

        def curves_of(values: Array) -> Array:
            a, slow, b, fast, direct = kernels.modes_of(self.family, np.ascontiguousarray(values, float)).T[..., None]
            return a * spline(slow[:, 0]) + b * spline(fast[:, 0]) + direct * problem.blood * root

        own = np.clip(np.nan_to_num(coefficients), low, high)
        fitted, level, jacobians, gradients = curves_of(own), self._level(own), [], []
        for i in free:
            moved = own.copy()
            moved[:, i] += 1e-4 * (np.abs(own[:, i]) + 1e-3)
            jacobians.append((curves_of(moved) - fitted)[:, problem.used])
            gradients.append(np.log(self._level(moved) / level))  # type: ignore[operator]
        residuals = (curves * root - fitted)[:, problem.used]
        return is_vague(np.stack(jacobians, axis=1), residuals, np.stack(gradients, axis=1))

    def linearise(self, problem: Problem, coefficients: Array, curve: Array) -> Linearised:
        steps = 1e-6 * (np.abs(coefficients) + 1e-2)
        fitted, *moved = self.predict(problem, np.vstack([coefficients, coefficients + np.diag(steps)]))
        return Linearised(problem.frames.mid_s / 60, curve, fitted, (np.array(moved) - fitted).T / steps)


class PlasmaCompartments(_Compartments):
    """(1 - vB) x one or two tissue compartments + vB x whole blood."""

    needs, family, coefficients, needs_uptake = "plasma", kernels.PLASMA, ("K1", "k2", "k3", "k4", "vB"), False
    leaves_noise = is_slow = fits_delay = True

    def __init__(self, name: str, absent: tuple[str, ...] = ()) -> None:
        self.name, self.absent = name, absent
        self.fixable = tuple(each for each in self.coefficients if each not in absent)

    def _level(self, coefficients: Array) -> Array | None:
        K1, k2, k3, k4, _ = coefficients.T
        return None if self.absent == ("k4",) else K1 / k2 * (1 if self.absent else 1 + k3 / k4)

    def _highest_rate(self, bounds: Array) -> float:
        return max(1.01 * float(bounds[1, 1:4].sum()), 1.0)

    def _library(self, problem: Problem, bounds: Array) -> tuple[Array, Array]:
        k2, k3, k4 = np.geomspace(0.01, 3, 9), np.geomspace(0.005, 1, 6), np.array([0.001, 0.01, 0.04, 0.15, 0.5, 1.5])
        if "k3" in self.absent:
            k2, k3 = np.geomspace(0.002, 4, 40), k3[:1]
        grid = np.array(
            [(1, a, b, c, 0) for c, a, b in itertools.product(k4[: 1 if "k4" in self.absent else None], k2, k3)]
        )
        grid[:, 1:4] = np.clip(grid[:, 1:4], bounds[0, 1:4], bounds[1, 1:4])
        n_strata = (
            (18 if problem.thorough else 3)
            if not self.absent
            else 6
            if problem.thorough and "k3" not in self.absent
            else 2
        )
        return grid.reshape(n_strata, -1, 5), self.predict(problem, grid).reshape(n_strata, -1, len(problem.frames))

    def _start(self, entries: Array, amplitude: Array, direct: Array) -> Array:
        entries[..., 4] = np.clip(direct, 0, 0.9)
        entries[..., 0] = np.maximum(amplitude, 1e-4) / (1 - entries[..., 4])
        return entries

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        K1, k2, k3, k4, _ = coefficients.T
        own = {name: each for name, each in zip(self.coefficients, coefficients.T) if name not in self.absent}
        if "k3" in self.absent:
            return own | {"VT": K1 / k2}
        reversible = {} if "k4" in self.absent else {"VT": K1 / k2 * (1 + k3 / k4), "VND": K1 / k2, "BPND": k3 / k4}
        return own | reversible | {"Ki": K1 * k3 / (k2 + k3)}


class Srtm(_Compartments):
    """The simplified reference tissue model (Lammertsma and Hume 1996); with k2' fixed, SRTM2 (Wu and Carson 2002)."""

    needs, family = "reference", kernels.REFERENCE
    coefficients = fixable = ("R1", "k2prime", "BPND")
    _RATES = np.geomspace(0.003, 2, 72)

    def __init__(self, name: str) -> None:
        self.name, self.is_slow = name, name == "srtm"

    def _level(self, coefficients: Array) -> Array:
        return 1 + coefficients[:, 2]

    def undetermined(self, problem: Problem, coefficients: Array, curves: Array) -> Array:
        """Only a curve that is slow to wash out can run away, so the others are spared the test."""
        R1, k2prime, BPND = coefficients.T
        vague = R1 * k2prime / (1 + BPND) * problem.frames.end_s[-1] / 60 < 1
        vague[vague] = super().undetermined(problem, coefficients[vague], curves[vague])
        return vague

    def _highest_rate(self, bounds: Array) -> float:
        return max(1.01 * float(bounds[1, 0] * bounds[1, 1] / (1 + bounds[0, 2])), 1.0)

    def _library(self, problem: Problem, bounds: Array) -> tuple[Array, Array]:
        n_strata = 6 if problem.thorough else 2
        shapes = problem.driver.convolved(self._RATES, problem.frames, averaged=problem.averaged)
        return self._RATES.reshape(n_strata, -1, 1), shapes.reshape(n_strata, -1, len(problem.frames))

    def _start(self, entries: Array, amplitude: Array, direct: Array) -> Array:
        R1, apparent = np.maximum(direct, 0.01), entries[..., 0]
        k2 = amplitude + R1 * apparent
        return np.stack([R1, k2 / R1, k2 / apparent - 1], axis=-1)

    def estimate(self, problem: Problem, curves: Array) -> tuple[Array, Array]:
        if problem.thorough or list(problem.fixed) != ["k2prime"] or problem.bounds:
            return super().estimate(problem, curves)
        # For an image, by basis functions (Gunn et al. 1997): with k2' fixed, one column per rate is enough.
        k2prime, rates = problem.fixed["k2prime"], self._RATES
        columns = problem.blood + (k2prime - rates[:, None]) * problem.driver.convolved(
            rates, problem.frames, averaged=problem.averaged
        )
        norms = np.sqrt(np.square(columns) @ problem.weights)
        index, product = kernels.best_single_basis(
            np.ascontiguousarray(curves.T), columns * problem.weights / norms[:, None]
        )
        R1 = product * np.exp(-np.interp(index, np.arange(len(rates)), np.log(norms)))
        apparent = rates[0] * (rates[1] / rates[0]) ** index
        return np.stack([R1, np.full_like(R1, k2prime), R1 * k2prime / apparent - 1]).T, (index <= 0) | (
            index >= len(rates) - 1
        )

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        R1, k2prime, BPND = coefficients.T
        return {"R1": R1, "k2": R1 * k2prime, "k2prime": k2prime, "BPND": BPND}
