"""Many workers fill one cache of compiled kernels."""

import subprocess
import sys
from pathlib import Path

import pytest

# Each waits for the other before it saves, so both have found the cache empty.
WORKER = """
import sys, time
from pathlib import Path
import numpy as np
from numba.core.caching import IndexDataCacheFile as Files
from riskalloc.tasks.compiled import kernel

def save(*arguments, plain=Files._open_for_write):
    Path(f"ready-{sys.argv[1]}").touch()
    while len(list(Path().glob("ready-*"))) < 2:
        time.sleep(0.01)
    return plain(*arguments)

Files._open_for_write = save

@kernel
def total(values):
    return values[0] + values[1]

for kind in sys.argv[1:]:
    assert total(np.array([1, 2], kind)) == 3
print(sum(total.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_workers_that_compile_at_once_each_keep_their_own_code():
    Path("worker.py").write_text(WORKER)
    command, kinds = [sys.executable, "worker.py"], ["float64", "int32"]
    workers = [subprocess.Popen([*command, kind]) for kind in kinds]
    try:
        assert [worker.wait(120) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    assert subprocess.check_output([*command, *kinds], text=True) == "2\n"
