"""Models that are linear in their coefficients: Patlak, Logan and the multilinear ones."""

import numpy as np

from petrecon.kinetics.models.problem import Array, Linearised, Model, Problem, is_vague

_CURVES_AT_ONCE = 32768


class _Linear(Model):
    def design(self, problem: Problem, curves: Array) -> tuple[Array, list[Array]]:
        """What is fitted, and the columns that it is fitted with, over all frames."""
        raise NotImplementedError

    def estimate(self, problem: Problem, curves: Array) -> tuple[Array, None]:
        root, found = np.sqrt(problem.weights[problem.used]), []
        for start in range(0, len(curves), _CURVES_AT_ONCE):
            y, columns = self.design(problem, curves[start : start + _CURVES_AT_ONCE].astype(float))
            design = np.stack([np.broadcast_to(each, y.shape)[:, problem.used] * root for each in columns], axis=1)
            # Each column is scaled by itself, so that the guard against a singular system scales with the data.
            norms = np.linalg.norm(design, axis=2)
            sound = (np.isfinite(norms) & (norms > 0)).all(axis=1)
            design = np.where(sound[:, None, None], design / norms[..., None], 0)
            normal = design @ design.swapaxes(1, 2) + 1e-15 * np.eye(len(columns))
            solution = np.linalg.solve(normal, design @ (y[:, problem.used] * root)[..., None])[..., 0] / norms
            found.append(np.where(sound[:, None], solution, np.nan))
        return np.concatenate(found), None

    def linearise(self, problem: Problem, coefficients: Array, curve: Array) -> Linearised:
        y, columns = self.design(problem, curve)
        design = np.stack(np.broadcast_arrays(*columns), axis=1)
        return Linearised(
            problem.frames.mid_s / 60 if self.weighted else design[:, 0], y, design @ coefficients, design
        )


class _PlasmaLinear(_Linear):
    """A fixed vB is taken out of the curves first; without one they are used as they are."""

    needs, fixable, default_t_star = "plasma", ("vB",), "auto"

    @staticmethod
    def tissue(problem: Problem, curves: Array) -> Array:
        vB = problem.fixed.get("vB", 0.0)
        return (curves - vB * problem.blood) / (1 - vB)

    @staticmethod
    def plasma_integral(problem: Problem) -> Array:
        return problem.driver.integral(problem.frames.mid_s / 60)


class Patlak(_PlasmaLinear):
    """C / Cp = Ki ∫Cp / Cp + intercept (Patlak et al. 1983), with the plasma at mid-times as is usual."""

    name, needs_uptake, weighted, axes = "patlak", False, False, ("∫Cp / Cp (min)", "C / Cp")

    def design(self, problem: Problem, curves: Array) -> tuple[Array, list[Array]]:
        plasma = problem.driver(problem.frames.mid_s / 60)
        return self.tissue(problem, curves) / plasma, [self.plasma_integral(problem) / plasma, np.ones_like(plasma)]

    def estimate(self, problem: Problem, curves: Array) -> tuple[Array, None]:
        """The same columns serve every curve, so the fit is one matrix product."""
        used, vB = problem.used, problem.fixed.get("vB", 0.0)
        _, columns = self.design(problem, problem.blood)
        design, root = np.stack(columns, axis=1)[used], np.sqrt(problem.weights[used])
        if not np.isfinite(design).all():
            return np.full((len(curves), 2), np.nan), None
        solver = np.linalg.pinv(design * root[:, None]) * root / problem.driver(problem.frames.mid_s / 60)[used]
        return (
            (solver.astype(curves.dtype) @ curves.T[used]).T - (vB * solver @ problem.blood[used]).astype(curves.dtype)
        ) / (1 - vB), None

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        return {"Ki": coefficients[:, 0], "intercept": coefficients[:, 1]}


class Logan(_PlasmaLinear):
    """∫C / C = VT ∫Cp / C + intercept (Logan et al. 1990)."""

    name, weighted, axes = "logan", False, ("∫Cp / C (min)", "∫C / C (min)")

    def design(self, problem: Problem, curves: Array) -> tuple[Array, list[Array]]:
        tissue = self.tissue(problem, curves)
        return problem.integrals(tissue) / tissue, [self.plasma_integral(problem) / tissue, np.ones(1)]

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        return {"VT": coefficients[:, 0], "intercept": coefficients[:, 1]}


class _Ratio(_Linear):
    """A model whose outcome is -g1 / g2, which runs away where noise takes g2 to 0."""

    def undetermined(self, problem: Problem, coefficients: Array, curves: Array) -> Array:
        y, columns = self.design(problem, curves.astype(float))
        root = np.sqrt(problem.weights[problem.used])
        design = np.stack([np.broadcast_to(each, y.shape)[:, problem.used] * root for each in columns], axis=1)
        residuals = y[:, problem.used] * root - np.einsum("ck,ckt->ct", coefficients, design)
        return is_vague(design, residuals, np.array([1, -1, 0][: len(columns)]) / coefficients)


class Ma1(_PlasmaLinear, _Ratio):
    """C = g1 ∫Cp + g2 ∫C (Ichise et al. 2002)."""

    name = "ma1"

    def design(self, problem: Problem, curves: Array) -> tuple[Array, list[Array]]:
        tissue = self.tissue(problem, curves)
        return tissue, [self.plasma_integral(problem), problem.integrals(tissue)]

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        return {"VT": -coefficients[:, 0] / coefficients[:, 1], "intercept": 1 / coefficients[:, 1]}


def _reference_term(problem: Problem) -> Array:
    return problem.integrals(problem.blood) + problem.blood / problem.fixed.get("k2prime", np.inf)


class ReferenceLogan(_Linear):
    """∫C / C = DVR (∫Cr + Cr / k2') / C + intercept (Logan et al. 1996)."""

    name, needs, fixable, default_t_star, weighted = "reference-logan", "reference", ("k2prime",), "auto", False
    axes = ("(∫Cr + Cr / k2') / C (min)", "∫C / C (min)")

    def design(self, problem: Problem, curves: Array) -> tuple[Array, list[Array]]:
        return problem.integrals(curves) / curves, [_reference_term(problem) / curves, np.ones(1)]

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        DVR, intercept = coefficients.T
        return {
            "DVR": DVR,
            "BPND": DVR - 1,
            "intercept": intercept,
            "k2prime": np.full_like(DVR, problem.fixed["k2prime"]),
        }


class Mrtm(_Ratio):
    """C = g1 ∫Cr + g2 ∫C + g3 Cr; with k2' = g1 / g3 fixed, MRTM2 (Ichise et al. 2003)."""

    needs, fixable, default_t_star = "reference", ("k2prime",), "zero"

    def __init__(self, name: str) -> None:
        self.name = name

    def design(self, problem: Problem, curves: Array) -> tuple[Array, list[Array]]:
        return curves, [_reference_term(problem), problem.integrals(curves), problem.blood][
            : 3 - ("k2prime" in problem.fixed)
        ]

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        k2 = coefficients[:, 0]
        k2prime = np.full_like(k2, problem.fixed["k2prime"]) if "k2prime" in problem.fixed else k2 / coefficients[:, 2]
        return {"R1": k2 / k2prime, "k2": k2, "k2prime": k2prime, "BPND": -k2 / coefficients[:, 1] - 1}
