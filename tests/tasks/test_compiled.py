"""Many workers fill one cache of compiled kernels."""

import os
import subprocess
import sys
from functools import partial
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


@pytest.mark.slow
def test_a_rehearsal_leaves_a_first_run_only_the_margins_to_compile():
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("kernels").resolve())}
    needed = "from riskalloc.tasks import rehearsal; print(rehearsal.is_needed())"
    ask = partial(subprocess.check_output, env=environment, text=True)
    assert ask([sys.executable, "-c", f"{needed}; rehearsal.rehearse()"]) == "True\n"
    before = {path.name for path in Path("kernels").rglob("*.nbc")}
    job = "allocate(demo_portfolio(20, 300)[0], measure='var', refits=0)"
    imports = "from riskalloc.data import demo_portfolio; from riskalloc.pipeline import allocate"
    assert ask([sys.executable, "-c", f"{needed}; {imports}; {job}"]) == "False\n"
    added = {path.name for path in Path("kernels").rglob("*.nbc")} - before
    assert {name.partition(".")[0] for name in added} == {
        "garch_likelihood",
        "garch_search",
        "recursion",
    }
