"""A joint model whose marker drifts by an IOU process, against the straight-line model."""

import sys
from pathlib import Path

from study import n_replicates, print_recovery, replicate

from mixedsurv import JointLongSurv, Surv

TRUTH = {("survival", "value(m)"): 1.0, ("survival", "trt"): -0.5, ("m", "time"): 0.1}
PROCESS = {"process.alpha": 2.0, "process.tau": 3.0}


def both_fits(seed):
    # The tests' simulator shares no code with the package.
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests/oracles"))
    from dense_paths import simulate

    data = simulate("iou", PROCESS, 300, seed)
    y = Surv(data.stop, data.event)
    common = {"survival": "trt + value(m)", "time": "time"}
    drifting = JointLongSurv("m ~ time + (1 | id)", process="iou", **common)
    straight = JointLongSurv("m ~ time + (1 + time | id)", **common)
    return drifting.fit(data, y), straight.fit(data, y)


if __name__ == "__main__":
    drifting, straight = zip(*replicate(both_fits, n_replicates(__doc__, 100)), strict=True)
    of_process = {("m", term): value for term, value in PROCESS.items()}
    print_recovery("IOU process, 300 subjects", drifting, TRUTH | of_process)
    print_recovery("Straight lines", straight, TRUTH)
