"""torch's threads have run, and a forked child makes the first solve. `test_safety.py` runs this file."""

import os
import signal
import sys

import torch

if __name__ == "__main__":
    if sys.argv[1] == "before":
        import torchnls
    torch.set_num_threads(2)
    y = (torch.rand(40_000, 2) + 1).exp().log()
    expected = y.log().numpy()
    if os.fork() == 0:
        signal.alarm(60)
        import torchnls

        for engine in ("fused", "eager"):
            x = torchnls.least_squares(lambda x, y: x.exp() - y, [3.0, 3.0], y, in_dims=(None, 0), engine=engine).x
            assert abs(x.numpy() - expected).max() < 1e-5 and torch.get_num_threads() == 2
        os._exit(0)
    assert os.wait()[1] == 0
