"""State-space deep Gaussian processes for NumPyro."""

from numpyro_ssdgp.distributions.marginal_gp import MarginalGP
from numpyro_ssdgp.distributions.ssdgp import SSDGP
from numpyro_ssdgp.inference.diagnostics import ConvergenceWarning
from numpyro_ssdgp.inference.fitting import fit
from numpyro_ssdgp.inference.prediction import Prediction
from numpyro_ssdgp.inference.result import Fit
from numpyro_ssdgp.primitives import latent, observe
from numpyro_ssdgp.processes.base import Element, Process
from numpyro_ssdgp.processes.matern import Matern
from numpyro_ssdgp.processes.oscillator import Oscillator
from numpyro_ssdgp.processes.parameters import Arctan, Exp, Known, Link, Softplus

__all__ = [
    "SSDGP",
    "Arctan",
    "ConvergenceWarning",
    "Element",
    "Exp",
    "Fit",
    "Known",
    "Link",
    "MarginalGP",
    "Matern",
    "Oscillator",
    "Prediction",
    "Process",
    "Softplus",
    "fit",
    "latent",
    "observe",
]
