import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import psutil
import pytest

from bitstation.cli.main import COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_is_listed_and_has_help(cli, command):
    assert command in cli().out
    result = cli(command, "--help")
    assert (result.status, "Usage" in result.out) == (0, True)


def test_an_unknown_command_gets_one_line(cli):
    result = cli("uplnk")
    assert (result.status, result.err.count("\n")) == (2, 1)


def test_control_characters_in_a_name_are_spelt_out(cli):
    assert "\\x1b[2J[red]" in cli("info", "\x1b[2J[red].npy").err


def test_ctrl_c_ends_the_link_with_130_and_no_process_left(compiled_link):
    command = [sys.executable, "-m", "bitstation", "uplink", "--frames", "1000000"]
    # A shell's background jobs ignore SIGINT, and their children would inherit that.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as main:
        try:
            while len(workers := main.children()) < 6 and main.poll() is None:
                time.sleep(0.05)
            main.send_signal(signal.SIGINT)
            assert (main.wait(30), main.stderr.read()) == (130, "error: interrupted\n")
        finally:
            if main.is_running():
                main.kill()
    assert not psutil.wait_procs(workers, 5)[1]


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], {"numpy"}), (["info", "small.npy"], {"numba", "scipy", "zmq", "rich"})],
)
def test_the_light_commands_import_nothing_heavy(tmp_path, arguments, unwanted):
    np.save(tmp_path / "small.npy", np.ones((10, 2), np.complex64))
    script = f"import sys, bitstation.cli.main as m; print(m.run({arguments}), *sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    status, *modules = printed.splitlines()[-1].split()
    assert (status, unwanted & set(modules)) == ("0", set())


def test_a_summary_is_printed_in_an_encoding_that_lacks_its_signs():
    link = ["--antennas", "8", "--users", "2", "--frames", "1", "--mode", "inline"]
    done = subprocess.run(
        [sys.executable, "-m", "bitstation", "uplink", *link],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        check=True,
    )
    assert rb"8\xd72, M = 6 \u2192 2" in done.stdout
