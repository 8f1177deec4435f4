"""tools/run.py, around a task that starts a server as the playground and the tests do."""

import signal
import subprocess
import sys

import psutil
import pytest

from tools.hosts import ROOT

TASK = """
import subprocess, sys
server = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
try:
    print(server.pid, flush=True)
    server.wait()
finally:
    server.kill()
    server.wait()
"""
# A shell's background job starts with Ctrl+C ignored.
RUNNER = f"""
import signal, sys
from tools import run
signal.signal(signal.SIGINT, signal.SIG_IGN)
run.PYTHON = sys.executable
run.python("-c", {TASK!r})
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process with no signal")
def test_sigterm_stops_the_tasks_server():
    with subprocess.Popen([sys.executable, "-c", RUNNER], cwd=ROOT, stdout=subprocess.PIPE) as run:
        server = int(run.stdout.readline())
        run.terminate()
        assert run.wait(30) == 128 + signal.SIGTERM
    assert not psutil.pid_exists(server)
