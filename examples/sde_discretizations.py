"""Compare Euler, LCD and TME on an SS-DGP, and show why a Gaussian filter misses its magnitude."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import numpyro_ssdgp as ssdgp

SCHEMES = {"Euler": ssdgp.Euler(), "LCD": ssdgp.LCD(), "TME-3": ssdgp.TME(3)}


def joint_sde(length_scale, magnitude):
    """A Matérn-1/2 with parents on its length scale and magnitude, which have these parameters."""
    parents = [ssdgp.Exp(ssdgp.Matern(0.5, length_scale, magnitude)) for _ in range(2)]
    return ssdgp.JointSDE(ssdgp.Matern(0.5, *parents))


def compare_paths(key, count, axes):
    """Drive each scheme by the Wiener increments of a simulation with far shorter steps."""
    sde, t, substeps = joint_sde(1.0, 0.1), np.linspace(0, 10, 41), 500
    first_key, noise_key = jax.random.split(key)

    @jax.jit(static_argnums=0)
    def paths(scheme, first, normals):
        def step(x, draws):
            mean, covariance = scheme.moments(sde, x, 0.0, t[-1] / len(normals))
            return (mean + jnp.einsum("nij,nj->ni", jnp.linalg.cholesky(covariance), draws),) * 2

        return jnp.concatenate([first[None], jax.lax.scan(step, first, normals)[1]])[..., 0]

    first = sde.initial(t).sample(first_key, (count,))
    normals = np.array(jax.random.normal(noise_key, (len(t) - 1, substeps, count, 3)))
    fine = np.array(paths(ssdgp.Euler(), first, normals.reshape(-1, count, 3)))[::substeps]
    axes[0].plot(t, fine[:, 0], "k", linewidth=3, alpha=0.3, label="fine simulation")
    for (name, scheme), style in zip(SCHEMES.items(), ["-", "-", "--"], strict=True):
        coarse = np.array(paths(scheme, first, normals.sum(1) / substeps**0.5))
        errors = np.abs(coarse - fine).mean(1)
        print(f"{name}: mean absolute error {errors[1:].mean():.4f}")
        axes[0].plot(t, coarse[:, 0], style, linewidth=1, label=name)
        axes[1].plot(t[1:], errors[1:], style)
    axes[0].set(xlabel="time", ylabel="signal", title="One path, steps of 0.25")
    axes[1].set(xlabel="time", ylabel="mean absolute error", title=f"{count} paths", ylim=0)
    axes[1].legend(*axes[0].get_legend_handles_labels(), fontsize="small", loc="lower right")


def show_vanishing_covariance(key, count, panel):
    """The signal forgets any covariance with the parent of its magnitude."""
    sde, t = joint_sde(0.1, 0.1), np.linspace(0, 0.6, 61)
    initial = dist.MultivariateNormal(np.zeros(3), np.array([[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]))
    x = np.array(jax.jit(lambda: ssdgp.simulate(key, sde, t, initial, ssdgp.LCD(), (count,)))())
    x -= x.mean(0)
    covariance = (x[..., 0] * x[..., 2]).mean(0)
    print(f"Covariance of signal and log magnitude at t = {t[::20]}: {covariance[::20].round(3)}")
    panel.plot(t, covariance, "k")
    panel.axhline(0, color="k", linestyle=":")
    panel.set(xlabel="time", ylabel="covariance", title="Signal and log magnitude")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="few paths")
    parser.add_argument("--output", default="sde_discretizations.png", help="the figure's path")
    options = parser.parse_args(argv)
    print("Data: simulated paths.")
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplots(1, 3, figsize=(11, 3), width_ratios=[3, 2, 2], layout="tight")
    compare_paths(jax.random.key(0), 5 if options.short else 200, axes)
    show_vanishing_covariance(jax.random.key(1), 500 if options.short else 20_000, axes[2])
    figure.savefig(options.output, dpi=80)


if __name__ == "__main__":
    main()
