"""Prints an ensemble's values and gradient, and a batch of fits, for test_devices.py.

python on_devices.py DEVICES [PORT PROCESS]
"""

import functools
import json
import sys

import jax
import numpy as np
from jax._src.lib import xla_client

import spmjax as spm

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    # JAX has no setting for this: its collectives would listen on the host name's address.
    runtime = xla_client._xla
    runtime.make_gloo_tcp_collectives = functools.partial(
        runtime.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[3]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

population = spm.Population({"x": (0, 1)}, lambda x, c: 1 - x, lambda x, c: c.p["mu"] * x, 1)
model = spm.Model({"all": population}, [spm.Birth("all", lambda x, c: c.p["b"] * x)])
mu = np.linspace(0.1, 1, 7)


def totals(b, mu):
    return spm.ensemble(model, {"b": b}, [0, 1], {"mu": mu}, spm.FiniteVolume(8), 0.1).total()[:, 1]


shared, own = jax.jit(jax.grad(lambda *p: totals(*p).sum(), (0, 1)))(0.5, mu)
decay = spm.Model({"all": spm.Population(mortality=lambda x, c: c.p["mu"], initial=99)})
data = spm.Series("all", [61, 36, 22], times=[1, 2, 3], likelihood="poisson")
result = spm.fit(decay, {"mu": spm.Positive(1.0)}, data, dt=0.1, starts=3)
varying = decay.replace_population("all", mortality=lambda x, c: c.p["mu"](c.t))
years, grid = {"mu": spm.Fluctuating(0.5, 0.1)}, spm.FiniteVolume(4)
walks = spm.ensemble(varying, years, [0, 3], None, grid, 0.5, members=7, key=jax.random.key(0))
found = {
    "paths": np.asarray(walks.total()).tolist(),
    "values": np.asarray(totals(0.5, mu)).tolist(),
    "gradient": [float(shared), *np.asarray(own).tolist()],
    "fit": [result.params["mu"], *result.bootstrap(5).interval("mu")],
}
print(json.dumps({"devices": jax.device_count(), **found}))
