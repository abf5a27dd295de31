"""L1 penalties on the elements of a model: `L1` says which kind, and `penalize` says where."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Normal, Unit
from numpyro.primitives import Messenger

from numpyro_ssdgp._numerics.batching import Event, map_batch
from numpyro_ssdgp.distributions.masking import KeepUnmasked
from numpyro_ssdgp.filtering.kalman.signal_posterior import signal_paths
from numpyro_ssdgp.inputs.arrays import Array, as_float, read_finite, read_scale
from numpyro_ssdgp.processes.kinds.field import fields_in
from numpyro_ssdgp.processes.readout import regressors_of, unweighted_values
from numpyro_ssdgp.processes.realization import DrawnTree, all_elements
from numpyro_ssdgp.processes.split_signal import num_normals
from numpyro_ssdgp.statements.discovery import statements_of
from numpyro_ssdgp.statements.roles import Role, declare, role_of, signal_site
from numpyro_ssdgp.statements.statement import Statement, observations_of

# The key of a `Penalty` in the `infer` dictionary of its factor, whose name ends in `FACTOR`.
PENALTY = "ssdgp_penalty"
FACTOR = ".l1"


class L1(eqx.Module):
    """An L1 penalty, which subtracts Σ strength |Φ u| from the log density.

    Here u is a path of K values in time order, and Φ is a linear operator.

    Args:
        strength: The weight of the penalty, in nats per unit of Φ u: a number, or one for each row
            of Φ.
        operator: The operator Φ. "values" pulls the path towards zero, and "differences" penalises
            its total variation, which favours a piecewise constant path. You may also give a matrix
            of shape (M, K), or a linear JAX function from shape (K,) to (M,).
    """

    strength: Array
    matrix: Array | None
    operator: str | Callable[[Array], Array] | None = eqx.field(static=True)

    def __init__(self, strength: Any, operator: Any = "values") -> None:
        self.strength = read_scale(strength, "strength", allow_zero=True)
        named = isinstance(operator, str)
        self.operator = operator if named or callable(operator) else None
        self.matrix = read_finite(operator, "operator") if self.operator is None else None
        if (named and operator not in ("values", "differences")) or (
            self.matrix is not None and self.matrix.ndim != 2
        ):
            raise ValueError(
                "`operator` must be 'values', 'differences', a matrix (M, K) or a linear function."
            )

    def _rows(self, path: Array, site: str) -> Array:
        """Φ u, of shape (..., M), for the paths (..., K) at `site`."""
        if self.matrix is not None:
            if self.matrix.shape[1] != path.shape[-1]:
                raise ValueError(
                    f"The `operator` for `{site}` has {self.matrix.shape[1]} columns, but the path "
                    f"has {path.shape[-1]} values. Give one column for each time, or each knot."
                )
            rows = jnp.matmul(path, as_float(self.matrix).T, precision="highest")
        elif callable(self.operator):
            rows = jnp.vectorize(self.operator, signature="(k)->(m)")(path)
        else:
            rows = jnp.diff(path) if self.operator == "differences" else path
        shape = np.shape(self.strength)
        if len(shape) > rows.ndim or any(
            n not in (1, m) for n, m in zip(shape[::-1], rows.shape[::-1], strict=False)
        ):
            raise ValueError(
                f"The `strength` for `{site}` has shape {shape}, but the penalty's rows have shape "
                f"{rows.shape}. Give one number, or one for each row."
            )
        return rows


class Penalty(NamedTuple):
    """What an optimiser needs of one penalty."""

    rows: Array  # Φ u
    strength: Array  # of the same shape
    operator: Any


class penalize(Messenger):
    """Add L1 penalties to the sites that a model declares inside a `with` block.

    Each penalty is a factor named `<site>.l1`, so the model still runs under NUTS and SVI, but only
    `find_map` gives exact zeros. To wrap a whole model, use `penalize(penalties)(model)`.

    What is penalised depends on the site:

    - For an element, such as "y.length_scale", it is the path minus its mean, before any link.
    - For a `Regression`, it is the coefficients.
    - For any other sample or deterministic site, it is the values along the last axis.
    - For an `SSDGP`, that axis is the state. The exception is "differences", which penalises the
      changes in its signal over time.

    Args:
        penalties: A dictionary from site names to `L1` penalties.
    """

    def __init__(self, penalties: Mapping[str, L1]) -> None:
        if not isinstance(penalties, Mapping) or not all(
            isinstance(penalty, L1) for penalty in penalties.values()
        ):
            raise TypeError("`penalties` must map sites to `L1`, as in {'y.length_scale': L1(2)}.")
        super().__init__()
        self.penalties = dict(penalties)
        self.seen: dict[str, tuple[dict[str, Any], list[Any]]] = {}
        self.plate_sizes: dict[str, int] = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        # Outer handlers have yet to add their own prefixes and plates.
        if msg["type"] in ("sample", "deterministic"):
            self.seen[msg["name"]] = msg, list(msg.get("cond_indep_stack", ()))
        elif msg["type"] == "plate":
            self.plate_sizes[msg["name"]] = msg["args"][0]

    def __exit__(self, exc_type: Any, exc_value: Any, traceback: Any) -> None:
        super().__exit__(exc_type, exc_value, traceback)
        seen, self.seen = self.seen, {}
        if exc_type is not None:
            return
        pending = dict(self.penalties)
        known = [name for name, (msg, _) in seen.items() if role_of(msg) not in Role.INTERNAL]
        statements = statements_of({name: msg for name, (msg, _) in seen.items()})
        of_states = {
            name
            for name, penalty in pending.items()
            if name in statements
            and statements[name].has_states
            and penalty.operator != "differences"
        }
        for name, statement in statements.items():
            sites = [name + s for s in all_elements(statement.process, statement.likelihood)]
            known += sites
            chosen = {s: pending.pop(s) for s in sites if s in pending and s not in of_states}
            msg, plates = seen[name]
            with KeepUnmasked(), _Inside(plates, self.plate_sizes):
                _penalize_elements(name, statement, msg, chosen)
        for name, penalty in pending.items():
            if name not in seen:
                raise ValueError(f"No site `{name}` to penalise. Choose from {sorted(set(known))}.")
            if f"{name}.0" in known and name not in of_states:
                raise ValueError(f"`{name}` is a sum. Penalise its terms, such as `{name}.0`.")
            msg, plates = seen[name]
            with KeepUnmasked(), _Inside(plates, self.plate_sizes):
                _factor(name, penalty, jnp.atleast_1d(msg["value"]), _ends_in_a_plate(msg))


class _Inside(Messenger):
    """Puts sites in plates that have closed. Opening those again would redraw their subsamples."""

    def __init__(self, frames: list[Any], full_sizes: dict[str, int]) -> None:
        super().__init__()
        self.frames = frames
        self.scale = math.prod(full_sizes.get(f.name, f.size) / f.size for f in frames)

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample":
            return
        msg["cond_indep_stack"] = [*self.frames]
        if self.scale != 1:
            msg["scale"] = self.scale


def _ends_in_a_plate(site: dict[str, Any]) -> bool:
    """Whether a site's last axis is a batch axis, as plates count them, and not an event's."""
    depth = max((-frame.dim for frame in site["cond_indep_stack"]), default=0)
    if site["type"] == "sample":
        return depth > 0 and not site["fn"].event_shape
    return 0 < jnp.ndim(site["value"]) <= depth


def _penalize_elements(
    name: str, statement: Statement, carrier: dict[str, Any], chosen: dict[str, L1]
) -> None:
    if not chosen:
        return
    tree, data = statement.tree, (Event(None), Event(None))
    terms = dict(tree.process.named_elements(name))
    if fields_in(tree.process) and (of_signal := sorted(chosen.keys() & terms.keys())):
        raise ValueError(
            f"`{of_signal[0]}` is a term of a signal that has a `Field`, where only the parents "
            "can be penalised. Drop that penalty."
        )
    if any(site.removeprefix(name) not in tree.innovations for site in chosen):
        y, size = observations_of(carrier), num_normals(statement.process)
        shape = np.broadcast_shapes(jnp.shape(y), carrier["fn"].shape())
        standard = Normal().expand((*shape, size)).to_event(2)
        normals = declare(signal_site(name), Role.PENALIZED_SIGNAL, standard)
        data = Event(tree.grid.sort(y)), Event(normals, 2)
    paths = map_batch(_centred_paths, tree, *data)
    for site, penalty in chosen.items():
        _factor(site, penalty, paths[site.removeprefix(name)])


def _centred_paths(tree: DrawnTree, y: Array | None, normals: Array | None) -> dict[str, Array]:
    realization = tree.realize()
    paths = realization.paths
    if normals is not None:
        paths = paths | signal_paths(realization, tree.grid.steps, y, normals)
    centred = {site: unweighted_values(*path) for site, path in paths.items()}
    for site, element in tree.process.named_elements(""):
        if site in paths and element._weighs_states and (columns := regressors_of(element)):
            centred[site] = columns.unreflected(paths[site].states[0])
    return centred


def _factor(site: str, penalty: L1, path: Array, spread: bool = False) -> None:
    rows = penalty._rows(path, site)
    strength = jnp.broadcast_to(as_float(penalty.strength), rows.shape)
    total = -(strength * jnp.abs(rows)).sum(-1)
    # A plate over the path's own axis would repeat the total, so each member gets a share of it.
    factor = Unit(total[..., None] * jnp.ones(path.shape) / path.shape[-1] if spread else total)
    infer = {"is_auxiliary": True, PENALTY: Penalty(rows, strength, penalty.operator)}
    numpyro.sample(site + FACTOR, factor, obs=jnp.zeros(factor.shape()), infer=infer)
