"""Every prox against its definition, over twelve orders of magnitude."""

import numpy as np
import pytest
from helpers import relative_error

import petrecon.proximal as px
from petrecon.proximal.scalar import power_prox

N = 8
_rng = np.random.default_rng(0)
DATA, COUNTS, MATRIX = _rng.standard_normal(N), np.array([0, 1, 2, 5, 0, 40, 3, 1.0]), _rng.standard_normal((3, N))
BAND, WAVELET = np.abs(np.fft.fftfreq(N)) > 0.2, px.Wavelet((N,), levels=1, name="db2")
FUNCTIONALS = {
    "L1": px.L1(np.linspace(0, 2, N)),
    "IntervalSupport": px.IntervalSupport(-0.3, 2.0),
    "Quadratic": px.Quadratic(0.7),
    **{f"Power {p:.3g}": px.Power(0.8, p) for p in (1.25, 4 / 3, 1.5, 2, 3, 4, 5)},
    "Power, mixed": px.Power(0.8, np.array([4 / 3, 3] * 4), l1=0.2, quadratic=0.1),
    "Huber": px.Huber(1.5, 0.4),
    "SmoothedLaplace": px.SmoothedLaplace(1.7),
    "Gamma": px.Gamma(1.3, 0.6),
    "Gamma, exponential": px.Gamma(0.0, 0.6),
    "Gamma, Burg": px.Gamma(1.3, 0.0),
    "Chi": px.Chi(2.0),
    "Weibull": px.Weibull(1.2, 0.5, 1.7),
    "InverseGaussian": px.InverseGaussian(0.5, 1.5, 0.8),
    "SignalDependentGaussian": px.SignalDependentGaussian(DATA, 0.9),
    "Triangular": px.Triangular(-0.7, 2.0),
    "Pearson": px.Pearson(-1.0, 2.0, 0.5, 1.5),
    "Poisson": px.Poisson(COUNTS, 0.4),
    "Poisson, background": px.Poisson(COUNTS, 0.5, 0.25),
    "QuadraticExtension": px.QuadraticExtension(COUNTS, 0.4, 0.3, curvature=0.5),
    "Anscombe": px.Anscombe(COUNTS, 0.4),
    "L2": px.L2(1.3),
    "LeastSquares": px.LeastSquares(DATA[:3], MATRIX),
    "LeastSquares, blur": px.LeastSquares(DATA, px.Convolution([0.2, 0.5, 0.3], (N,))),
    "Distance": px.Distance(px.Box(0, 1)),
    "Distance, power": px.Distance(px.Ball(0.5, DATA), px.Power(0.7, 1.5)),
    "Distance, squared": px.Distance(px.Ball(0.5, DATA), px.Quadratic(0.7)),
    "PaschHausdorff": px.PaschHausdorff(px.Power(0.5, 3), 1.2),
    "Perspective": px.Perspective(),
    "Box": px.Box(-0.5, 2.0, support=DATA > -0.5),
    "Hyperplane": px.Hyperplane(DATA, 1.5),
    "HalfSpace": px.HalfSpace(1.0, -0.2),
    "Ball": px.Ball(0.8, DATA),
    "NullSpace": px.NullSpace(MATRIX),
    "FourierMagnitude": px.FourierMagnitude(BAND, 0.3),
    "FourierEnergy": px.FourierEnergy(BAND, 0.3),
    "FourierPhase": px.FourierPhase(BAND, np.angle(np.fft.fft(DATA))),
    "multiple": 2.5 * px.Huber(),
    "Affine": px.Affine(px.IntervalSupport(-0.3, 2.0), scale=-1.5, shift=DATA),
    "PlusQuadratic": px.PlusQuadratic(px.Huber(), curvature=0.4, linear=DATA),
    "Envelope": px.Envelope(px.L2(), 0.6),
    "EnvelopeComplement": px.EnvelopeComplement(px.L1(), 0.6),
    "Composed": px.Composed(px.L1(), WAVELET),
    "Composed, tight": px.Composed(px.Huber(), px.as_operator(np.hstack([np.eye(4)] * 2)), row_norms_squared=2.0),
    "Bounded": px.Bounded(px.Power(0.5, 3), 0.2, 1.5),
    "PlusL1": px.PlusL1(px.Huber(), 0.3),
}
SHAPED = {
    "Componentwise": (px.Componentwise([px.L1(), None, px.L2()]), (3, 4)),
    "L2, groups": (px.L2(0.7, axis=0), (3, 4)),
    **{
        f"TV {name} {isotropic}": (px.TotalVariation((7, 8), 0.8, filter=name, isotropic=isotropic).blocks()[1], (7, 8))
        for name in ("roberts", "haar", "finite-difference", "prewitt", "sobel")
        for isotropic in (True, False)
    },
    "TV, unequal voxels": (px.TotalVariation((4, 5, 4), spacing=(3.0, 1.0, 0.5)).blocks()[2], (4, 5, 4)),
}
ALL = {name: (each, (N,)) for name, each in FUNCTIONALS.items()} | SHAPED


def test_the_catalogue_is_covered():
    kinds = {
        name
        for name in px.__all__
        if isinstance(getattr(px, name), type) and issubclass(getattr(px, name), px.Functional)
    }
    assert kinds - {type(each).__name__ for each, _ in ALL.values()} == {
        "Functional",
        "Denoiser",
        "Separable",
        "ConvexSet",
        "Conjugate",
        "Sum",
        "TotalVariation",
    }


@pytest.mark.parametrize("name", ALL)
def test_no_point_nearby_does_better_than_the_prox(name):
    (f, shape), rng = ALL[name], np.random.default_rng(1)
    for size in 10.0 ** np.arange(-6, 7, 2):
        for step in (1e-6, size, 1.0, 1e6):
            x = size * rng.standard_normal(shape)
            p = f.prox(x, step)

            def cost(u, x=x, step=step):
                return step * (0.0 if isinstance(f, px.ConvexSet) else f(u)) + np.square(u - x).sum() / 2

            assert np.isfinite(cost(p)), (size, step)
            if isinstance(f, px.ConvexSet):
                assert np.linalg.norm(f.project(p) - p) <= 1e-12 * (size + 1)
            rounding = 1e-9 * abs(cost(p)) + 1e-13 * (
                step * (1 + np.abs(p).sum() + np.square(p).sum()) + np.square(x).sum()
            )
            for reach in (1e-3, 0.03, 1.0):
                for _ in range(3):
                    for rival in (
                        p + reach * np.abs(p).max() * rng.standard_normal(shape),
                        p * (1 + reach * rng.uniform(-1, 1)),
                        p + reach * (x - p),
                    ):
                        rival = f.project(rival) if isinstance(f, px.ConvexSet) else rival
                        # The cost is strongly convex, so a rival loses by at least half its squared distance.
                        assert cost(rival) >= cost(p) + 0.499 * np.square(rival - p).sum() - rounding, (size, step)


@pytest.mark.parametrize("name", [name for name, f in FUNCTIONALS.items() if np.isfinite(f.lipschitz)])
def test_gradients_match_differences_and_their_bound(name):
    f, rng = FUNCTIONALS[name], np.random.default_rng(2)
    x, y, direction = rng.uniform(0.05, 3, (3, N))
    assert f.gradient(x) @ direction == pytest.approx(
        (f(x + 1e-6 * direction) - f(x - 1e-6 * direction)) / 2e-6, rel=1e-5
    )
    assert np.linalg.norm(f.gradient(x) - f.gradient(y)) <= f.lipschitz * np.linalg.norm(x - y) * (1 + 1e-12)


@pytest.mark.parametrize("size", 10.0 ** np.arange(-6, 7, 3))
def test_conjugates_have_their_known_proxes(size):
    x = size * DATA
    assert relative_error(px.Conjugate(px.L1(size / 2)).prox(x, 0.3), np.clip(x, -size / 2, size / 2)) < 1e-12
    assert relative_error(px.Conjugate(px.Ball(size)).prox(x, 0.3), px.L2(size).prox(x, 0.3)) < 1e-12


def test_power_proxes_keep_their_digits():
    known = {4 / 3: 0.775178792, 1.5: 0.723828411, 3: 2 / 3, 4: 0.689398350, 5: 0.712369494, 1.25: 0.813036181}
    x, k = np.meshgrid(*[10.0 ** np.arange(-6, 7)] * 2)
    for p, value in known.items():
        assert power_prox(np.array([2.0]), 1.0, p)[0] == pytest.approx(value, abs=1e-9)
        t = power_prox(x, k, p)
        assert np.allclose(t + p * k * t ** (p - 1), x, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("name", "slope"),
    [("roberts", 1), ("haar", 1), ("finite-difference", 2**0.5), ("prewitt", 6**0.5), ("sobel", 4 / 3**0.5)],
)
def test_tv_of_a_ramp_and_its_blocks(name, slope):
    tv, x = px.TotalVariation((9, 7), filter=name), np.random.default_rng(3).random((9, 7))
    assert tv(np.indices((9, 7))[0] * 1.0) == pytest.approx(slope * (48 if slope == 1 else 35))
    assert sum(block(x) for block in tv.blocks()) == pytest.approx(tv(x))


def test_subband_fits_recover_the_distribution():
    rng, bands = np.random.default_rng(4), np.arange(3)[:, None]
    samples = np.stack([rng.random(40000), rng.laplace(0, 0.25, 40000), rng.normal(0, 2, 40000)])
    assert px.fit_subband_prior(samples, bands).weight.ravel()[:2] == pytest.approx([0, 4], rel=0.02)
    for family in ("l1+power", "maximum-entropy"):
        values = px.fit_subband_prior(samples, bands, family).values(np.array([[1.0], [0.5], [3.0]])).ravel()
        assert values == pytest.approx([0, 2, 9 / 8], rel=0.06)
