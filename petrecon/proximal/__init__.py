"""Functionals, linear operators and proximal solvers, on plain arrays. Nothing here knows of PET."""

from petrecon.proximal.calculus import Affine, Bounded, Componentwise, Composed, Conjugate, Envelope, EnvelopeComplement, PlusL1, PlusQuadratic, Sum
from petrecon.proximal.driver import Result, solve
from petrecon.proximal.nested import dr_fb, fb_dr, fb_dykstra
from petrecon.proximal.operators import Convolution, Diagonal, Gradient, Identity, Shift, Stack
from petrecon.proximal.parallel import Term, accelerated_ppxa, ppxa, ppxa_plus
from petrecon.proximal.poisson import Anscombe, Poisson, QuadraticExtension, split_rows
from petrecon.proximal.protocols import Functional, Operator, as_operator, power_iteration
from petrecon.proximal.scalar import L1, Chi, Gamma, Huber, IntervalSupport, InverseGaussian, Pearson, Power, Quadratic, Separable, SignalDependentGaussian, SmoothedLaplace, Triangular, Weibull
from petrecon.proximal.sets import Ball, Box, ConvexSet, FourierEnergy, FourierMagnitude, FourierPhase, HalfSpace, Hyperplane, NullSpace
from petrecon.proximal.splitting import douglas_rachford, dual_forward_backward, dykstra, fista, forward_backward, parallel_dykstra
from petrecon.proximal.subbands import fit_subband_prior
from petrecon.proximal.total_variation import TotalVariation
from petrecon.proximal.vector import L2, Distance, LeastSquares, PaschHausdorff, Perspective
from petrecon.proximal.wavelets import DualTree, ShiftedWavelets, Wavelet

__all__ = ['Affine', 'Anscombe', 'Ball', 'Bounded', 'Box', 'Chi', 'Componentwise', 'Composed', 'Conjugate', 'ConvexSet', 'Convolution', 'Diagonal', 'Distance', 'DualTree', 'Envelope', 'EnvelopeComplement', 'FourierEnergy', 'FourierMagnitude', 'FourierPhase', 'Functional', 'Gamma', 'Gradient', 'HalfSpace', 'Huber', 'Hyperplane', 'Identity', 'IntervalSupport', 'InverseGaussian', 'L1', 'L2', 'LeastSquares', 'NullSpace', 'Operator', 'PaschHausdorff', 'Pearson', 'Perspective', 'PlusL1', 'PlusQuadratic', 'Poisson', 'Power', 'Quadratic', 'QuadraticExtension', 'Result', 'Separable', 'Shift', 'ShiftedWavelets', 'SignalDependentGaussian', 'SmoothedLaplace', 'Stack', 'Sum', 'Term', 'TotalVariation', 'Triangular', 'Wavelet', 'Weibull', 'accelerated_ppxa', 'as_operator', 'douglas_rachford', 'dr_fb', 'dual_forward_backward', 'dykstra', 'fb_dr', 'fb_dykstra', 'fista', 'fit_subband_prior', 'forward_backward', 'parallel_dykstra', 'power_iteration', 'ppxa', 'ppxa_plus', 'solve', 'split_rows']
