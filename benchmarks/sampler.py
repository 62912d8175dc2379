"""The sampler on setting 2 of Koehler et al. (2017), beside R's bamlss on the same data.

    python benchmarks/sampler.py

One chain of 13,000 iterations, 3,000 of them warm-up, thinned by 2. mixedsurv's time is that of
the whole fit; bamlss is timed over 60 iterations, without its start, and scaled up.
"""

import tempfile
import time

from compare import r_command, run_once
from study_additive import paper_model

from mixedsurv.datasets import make_additive_joint

X, y = make_additive_joint(setting=2, random_state=0)
model, start = (
    paper_model(2, method="mcmc", n_warmup=3000, n_draws=5000, thin=2, n_chains=1),
    time.perf_counter(),
)
ess = model.fit(X, y).diagnostics_.ess
seconds = time.perf_counter() - start
print(
    f"mixedsurv: {seconds:.0f} s, {seconds / 13:.1f} ms per iteration; converged: {model.converged_}"
)
print(
    f"effective draws per second: least {ess.min() / seconds:.1f}, median {ess.median() / seconds:.1f}"
)
print(f"against the paper's 3.6 hours: {3.6 * 3600 / seconds:.0f} times faster")
with tempfile.TemporaryDirectory() as folder:
    X.assign(stop=y["time"], event=1 * y["event"]).to_csv(path := f"{folder}/data.csv", index=False)
    peer = run_once(r_command(["bamlss"], path))
if isinstance(peer, str):
    print("bamlss:", peer)
else:
    print(
        f"bamlss: {peer.seconds:.2f} s per iteration, so {13_000 * peer.seconds / seconds:.0f} times faster"
    )
