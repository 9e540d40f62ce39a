"""Several CPU devices, in one process and in two. Devices are fixed at start-up, hence workers."""

import pathlib
import socket
import subprocess
import sys

WORKER = [sys.executable, str(pathlib.Path(__file__).with_name("worker.py"))]


def run_workers(*arguments):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    workers = [subprocess.Popen([*WORKER, *map(str, each)], **options) for each in arguments]
    try:
        for worker in workers:
            output, _ = worker.communicate(timeout=400)
            assert worker.returncode == 0 and "passed" in output, output
    finally:
        for worker in workers:
            worker.kill()


def test_four_devices():
    run_workers(())


def test_two_processes_on_the_loopback_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_workers((port, 0), (port, 1))
