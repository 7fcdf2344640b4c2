import os
import re
import subprocess
import sys

from tests.integration.two_processes import LOOPBACK, SINGLE_PROCESS, torchrun
from tests.scripts import EXAMPLES


def losses(launcher, arguments, env):
    done = subprocess.run(
        [sys.executable, *launcher, EXAMPLES / "sharded.py", *arguments],
        env={**os.environ, **env, "PYTHONPATH": str(EXAMPLES.parent)},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    found = re.findall(r"step (\d+): loss (\S+)", done.stdout)
    return {int(step): float(loss) for step, loss in found}


def test_two_processes_train_and_one_resumes(tmp_path):
    options = ["--nodes=63", f"--checkpoint={tmp_path}"]
    first = losses(torchrun(), [*options, "--steps=40"], LOOPBACK)
    second = losses([], [*options, "--steps=42"], SINGLE_PROCESS)
    assert list(second) == [41, 42]
    assert max(first[40], second[41]) < first[1] / 2
