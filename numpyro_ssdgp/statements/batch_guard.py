"""The refusal of a `plate` or a `mask` that runs over the times of `observe`."""

from typing import Any

import numpy as np
from numpyro.primitives import Messenger

from numpyro_ssdgp.statements.statement import STATEMENT


class RejectBatchOverTime(Messenger):
    """NumPyro reads a plate or a mask over time as a batch, and would count each series again."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if STATEMENT in msg.get("infer", {}):
            self.own_shape = msg["fn"].batch_shape

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if STATEMENT not in msg.get("infer", {}):
            return
        (size,), frames = msg["fn"].event_shape, msg["cond_indep_stack"]
        given = np.shape(msg["value"])[:-1] if msg["is_observed"] else None
        if given == () and size > 1 and any(frame.size == size for frame in frames):
            raise ValueError(
                f"A `plate` around `{msg['name']}` runs over its times, but a plate can only "
                "index separate series. Move the statement out of the plate."
            )
        plates = [(frame.size,) + (1,) * (-frame.dim - 1) for frame in frames]
        declared, batch = np.broadcast_shapes(self.own_shape, *plates), msg["fn"].batch_shape
        over_time = size > 1 and batch[-1:] == (size,) != declared[-1:]
        if over_time or (
            given is not None
            and np.prod(np.broadcast_shapes(batch, given))
            > np.prod(np.broadcast_shapes(declared, given))
        ):
            raise ValueError(
                f"A `mask` around `{msg['name']}` can only drop whole series. Give it one entry "
                "per series and no axis for time, and put NaN in `obs` to drop single points."
            )
