"""One-tissue models of the myocardium, with spill-over from both ventricles."""

import numpy as np

from petrecon.kinetics.models.problem import Array, Linearised, Model, Problem

WATER_PARTITION = 0.91  # mL of blood per mL of tissue (Iida et al. 1992)
_RENKIN_CRONE = 0.77, 0.63  # a and b for Rb-82 (Lortie et al. 2007)
_RATES = np.geomspace(0.005, 12, 240)  # per minute
_LEAST_TISSUE = 0.25  # of a voxel. Dividing by less would multiply its noise and spill-over more than fourfold
_CURVES_AT_ONCE = 16384


class _Cardiac(Model):
    """C = A exp(-k2 t) * Ca + vLV x left ventricle + vRV x right ventricle, with the coefficients (k2, A, vLV, vRV).

    For each k2 of a grid the rest is linear least squares. The best k2 is refined by a parabola.
    """

    needs, leaves_noise = "plasma", True

    @staticmethod
    def _ventricles(problem: Problem) -> Array:
        return np.array([problem.blood] + ([] if problem.right_ventricle is None else [problem.right_ventricle]))

    def limits(self, problem: Problem) -> dict[str, tuple[float, float]]:
        return {"k2": (float(_RATES[0]), float(_RATES[-1]))}

    def estimate(self, problem: Problem, curves: Array) -> tuple[Array, Array]:
        root = np.sqrt(problem.weights)
        tissue = problem.driver.convolved(_RATES, problem.frames, averaged=problem.averaged) * root
        blood = self._ventricles(problem) * root
        to_spill = np.linalg.pinv(blood)
        apart, found = tissue - tissue @ to_spill @ blood, []
        units = apart / np.maximum(np.linalg.norm(apart, axis=1, keepdims=True), 1e-300)
        for start in range(0, len(curves), _CURVES_AT_ONCE):
            y = curves[start : start + _CURVES_AT_ONCE] * root
            scores = y @ units.T
            best = scores.argmax(axis=1).clip(1, len(_RATES) - 2)
            left, middle, right = (scores[np.arange(len(y)), best + step] for step in (-1, 0, 1))
            shift = np.clip((right - left) / (2 * np.maximum(2 * middle - left - right, 1e-300)), -1, 1)
            lagrange = np.array([shift * (shift - 1) / 2, 1 - shift**2, shift * (shift + 1) / 2])[..., None]
            own, own_apart = (
                (lagrange * each[best + np.array([[-1], [0], [1]])]).sum(axis=0) for each in (tissue, apart)
            )
            amplitude = (y * own_apart).sum(axis=1) / np.square(own_apart).sum(axis=1)
            rate = np.exp(np.interp(best + shift, np.arange(len(_RATES)), np.log(_RATES)))
            rate = np.select([best + shift <= 0, best + shift >= len(_RATES) - 1], _RATES[[0, -1]], rate)
            found.append(np.column_stack([rate, amplitude, (y - amplitude[:, None] * own) @ to_spill]))
        coefficients = np.concatenate(found)
        return coefficients, np.isin(coefficients[:, 0], _RATES[[0, -1]])

    def linearise(self, problem: Problem, coefficients: Array, curve: Array) -> Linearised:
        rates = np.nan_to_num(coefficients[0]) + np.array([0, 1e-6])
        tissue, faster = problem.driver.convolved(rates, problem.frames, averaged=problem.averaged)
        columns = np.vstack([coefficients[1] * (faster - tissue) / 1e-6, tissue, self._ventricles(problem)]).T
        return Linearised(problem.frames.mid_s / 60, curve, columns[:, 1:] @ coefficients[1:], columns)

    def undetermined(self, problem: Problem, coefficients: Array, curves: Array) -> Array:
        """Flow has no meaning in blood. Nor has water's, which is its washout, where no tissue takes it up."""
        tissue = self.parameters(problem, coefficients).get("PTF", 1 - coefficients[:, 2:].sum(axis=1))
        return (tissue < _LEAST_TISSUE) | (coefficients[:, 2:].sum(axis=1) > 1 - _LEAST_TISSUE)

    @staticmethod
    def _spill(coefficients: Array) -> dict[str, Array]:
        return dict(zip(("vLV", "vRV"), coefficients.T[2:]))


class Water(_Cardiac):
    """O-15 water: the flow is p k2, from the washout, and A = PTF x flow, with PTF the perfusable tissue fraction.

    See Iida et al. 1992, and Hermansen et al. 1998 for the right ventricle.
    """

    name = "cardiac-water"

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        k2, amplitude = coefficients.T[:2]
        flow = WATER_PARTITION * k2
        return {"MBF": flow, "PTF": amplitude / flow, "k2": k2} | self._spill(coefficients)


class Rubidium(_Cardiac):
    """Rb-82: A = (1 - vLV - vRV) K1, and K1 = MBF (1 - a exp(-b / MBF)), the Renkin-Crone extraction."""

    name = "cardiac-rubidium"

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        K1, (a, b) = coefficients[:, 1] / (1 - coefficients[:, 2:].sum(axis=1)), _RENKIN_CRONE
        flows = np.r_[-1e3, np.geomspace(1e-2, 1e3, 4000)]
        flow = np.interp(K1, flows * (1 - a * np.exp(-b / flows) * (flows > 0)), flows)
        return {"MBF": flow, "K1": K1, "k2": coefficients[:, 0]} | self._spill(coefficients)
