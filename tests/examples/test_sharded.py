import os
import re
import socket
import subprocess
import sys

from tests.integration.two_processes import LOOPBACK
from tests.scripts import EXAMPLES


def torchrun(processes, *arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", EXAMPLES / "sharded.py"]
    env = {**os.environ, **LOOPBACK, "PYTHONPATH": str(EXAMPLES.parent)}
    output = subprocess.check_output([*command, *arguments], env=env, text=True, timeout=240)
    return {int(step): float(loss) for step, loss in re.findall(r"step (\d+): loss (\S+)", output)}


def test_two_processes_train_and_one_resumes(tmp_path):
    options = ["--nodes=63", f"--checkpoint={tmp_path}"]
    first = torchrun(2, *options, "--steps=40")
    second = torchrun(1, *options, "--steps=42")
    assert list(second) == [41, 42]
    assert max(first[40], second[41]) < first[1] / 2
