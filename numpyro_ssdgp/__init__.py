"""State-space deep Gaussian processes for NumPyro."""

import sys as _sys

from numpyro_ssdgp import likelihoods
from numpyro_ssdgp._numerics.parallel import parallel_in_time
from numpyro_ssdgp.applications.curve import Curve
from numpyro_ssdgp.applications.drift.estimation import estimate_drift
from numpyro_ssdgp.applications.drift.result import DriftEstimate
from numpyro_ssdgp.applications.spectrogram.distribution import SpectralGP
from numpyro_ssdgp.applications.spectrogram.estimation import spectrogram
from numpyro_ssdgp.applications.spectrogram.result import Spectrogram
from numpyro_ssdgp.distributions.dense_dgp import DenseDGP
from numpyro_ssdgp.distributions.filtered_sde import FilteredSDE
from numpyro_ssdgp.distributions.marginal_gp import MarginalGP
from numpyro_ssdgp.distributions.sde_path import SDEPath
from numpyro_ssdgp.distributions.ssdgp import SSDGP
from numpyro_ssdgp.filtering.gaussian.filter import (
    GaussianEstimate,
    gaussian_filter,
    gaussian_smoother,
)
from numpyro_ssdgp.filtering.gaussian.quadrature import Cubature, Extended, GaussHermite, Unscented
from numpyro_ssdgp.filtering.particle.bootstrap import particle_filter, particle_smoother
from numpyro_ssdgp.filtering.particle.marginal import (
    marginal_particle_filter,
    marginal_particle_smoother,
)
from numpyro_ssdgp.filtering.particle.results import ParticleEstimate, SignalEstimate
from numpyro_ssdgp.fitting.fit import fit
from numpyro_ssdgp.fitting.panel.result import PanelFit
from numpyro_ssdgp.fitting.refits.cross_validation import CrossValidation
from numpyro_ssdgp.fitting.result import Fit
from numpyro_ssdgp.fitting.strength_scores import score_l1
from numpyro_ssdgp.inference.diagnostics import Convergence, ConvergenceWarning
from numpyro_ssdgp.inference.map.estimation import MAPEstimate, find_map
from numpyro_ssdgp.inference.nuts.kernel import NUTS
from numpyro_ssdgp.inference.svi.autoguide import AutoGaussMarkov
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.processes.base import Element, Process
from numpyro_ssdgp.processes.covariance import conditional_covariance
from numpyro_ssdgp.processes.joint.sde import JointSDE
from numpyro_ssdgp.processes.kinds.bands import Bands
from numpyro_ssdgp.processes.kinds.field import Field
from numpyro_ssdgp.processes.kinds.matern import Matern
from numpyro_ssdgp.processes.kinds.oscillator import Oscillator
from numpyro_ssdgp.processes.kinds.regression import Regression
from numpyro_ssdgp.processes.kinds.seasonal import Seasonal
from numpyro_ssdgp.processes.kinds.sho import SHO
from numpyro_ssdgp.processes.kinds.trend import Trend
from numpyro_ssdgp.processes.parameters import Arctan, Exp, Known, Link, Softplus
from numpyro_ssdgp.results.checks.residuals import Residuals
from numpyro_ssdgp.results.checks.summary import Summary
from numpyro_ssdgp.results.prediction.result import Prediction
from numpyro_ssdgp.sde.discretization import Discretization, Euler
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.lcd import LCD
from numpyro_ssdgp.sde.simulation import simulate
from numpyro_ssdgp.sde.tme import TME
from numpyro_ssdgp.statements.penalties import L1, penalize
from numpyro_ssdgp.statements.primitives import latent, observe

# ArviZ 1 imports NumPyro lazily. If `import numpyro.distributions` comes next, that module is run
# twice and loses an attribute without which `numpyro.factor`, and so every sampler, fails.
vars(_sys.modules["numpyro.distributions"]).setdefault(
    "distribution", _sys.modules["numpyro.distributions.distribution"]
)

__all__ = [
    "L1",
    "LCD",
    "NUTS",
    "SDE",
    "SHO",
    "SSDGP",
    "TME",
    "Arctan",
    "AutoGaussMarkov",
    "Bands",
    "Convergence",
    "ConvergenceWarning",
    "CrossValidation",
    "Cubature",
    "Curve",
    "DenseDGP",
    "Discretization",
    "DriftEstimate",
    "Element",
    "Euler",
    "Exp",
    "Extended",
    "Field",
    "FilteredSDE",
    "Fit",
    "GaussHermite",
    "GaussianEstimate",
    "JointSDE",
    "Known",
    "Likelihood",
    "Link",
    "MAPEstimate",
    "MarginalGP",
    "Matern",
    "Oscillator",
    "PanelFit",
    "ParticleEstimate",
    "Prediction",
    "Process",
    "Regression",
    "Residuals",
    "SDEPath",
    "Seasonal",
    "SignalEstimate",
    "Softplus",
    "SpectralGP",
    "Spectrogram",
    "Summary",
    "Trend",
    "Unscented",
    "conditional_covariance",
    "estimate_drift",
    "find_map",
    "fit",
    "gaussian_filter",
    "gaussian_smoother",
    "latent",
    "likelihoods",
    "marginal_particle_filter",
    "marginal_particle_smoother",
    "observe",
    "parallel_in_time",
    "particle_filter",
    "particle_smoother",
    "penalize",
    "score_l1",
    "simulate",
    "spectrogram",
]
