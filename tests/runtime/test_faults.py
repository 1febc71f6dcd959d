"""Failures, signals and odd surroundings, with real processes."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from bitstation import BlockError, Flowgraph, InputError, Sink, param
from bitstation.basic import Apply, NullSink, VectorSink, VectorSource
from runtime.sample_blocks import (
    Faulty,
    Gain,
    Ramp,
    SlowSink,
    Witness,
    assert_no_workers,
    both_modes,
    is_running,
    promptly,
    until,
)


@both_modes
@pytest.mark.parametrize("phase", ["configure", "start", "work", "flush", "stop", "report"])
def test_a_failure_in_any_phase_reaches_the_caller(mode, phase, tmp_path):
    log = tmp_path / "log"
    log.touch()
    graph = Flowgraph().connect(VectorSource(np.ones(9)), Faulty(phase), Witness(log))
    with promptly(), pytest.raises(BlockError) as caught:
        graph.run(mode)
    assert caught.value.summary == f"block 'faulty' failed: ZeroDivisionError: broke in {phase}"
    assert "sample_blocks.py" in caught.value.traceback
    assert log.read_text().count("start") == log.read_text().count("stop")
    assert_no_workers(graph)


@both_modes
@pytest.mark.parametrize(("raised", "seen"), [(InputError, InputError), (SystemExit, BlockError)])
def test_the_kind_of_failure(mode, raised, seen):
    graph = Flowgraph().connect(Ramp(), Faulty("work", raised), NullSink()).start(mode)
    with pytest.raises(seen, match="broke in work"):
        graph.wait()


def test_a_failure_stops_the_graph_while_the_caller_is_elsewhere():
    graph = Flowgraph().connect(Ramp(), Faulty("work"), NullSink()).start()
    until(lambda: not any(psutil.pid_exists(row.pid) for row in graph.stats()))
    with pytest.raises(BlockError, match="faulty"):
        graph.wait()


@pytest.mark.parametrize(
    ("victim", "number"), [*((victim, signal.SIGKILL) for victim in range(4)), (1, signal.SIGTERM)]
)
def test_a_killed_block_is_named(victim, number):
    graph = Flowgraph().connect(Ramp(), Gain(), NullSink()).replicate("gain", 2).start()
    until(lambda: graph.stats()[-1].items_in)
    row = graph.stats()[victim]
    os.kill(row.pid, number)
    with promptly(), pytest.raises(BlockError, match=number.name) as caught:
        graph.wait()
    assert caught.value.block == row.name
    assert_no_workers(graph)


def test_sigterm_that_lands_in_a_finaliser_is_not_lost(capfd):
    class Finaliser:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    class Unlucky(Sink):
        def work(self, items):
            if not self.offset:
                Finaliser()

    with promptly(), pytest.raises(BlockError, match="SIGTERM"):
        Flowgraph().connect(Ramp(), Unlucky()).run()
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize("phase", ["start", "work"])
def test_a_crash_in_a_group_is_pinned_on_its_block(phase):
    class Crash(Faulty):
        def fail(self, now):
            if now == self.phase:
                os._exit(7)

    graph = Flowgraph().connect(Ramp(), Crash(phase), NullSink()).group("ramp", "crash")
    with promptly(), pytest.raises(BlockError, match="exited with status 7") as caught:
        graph.run()
    assert caught.value.block == {"start": "ramp + crash", "work": "crash"}[phase]
    assert_no_workers(graph)


def test_a_result_that_cannot_travel_is_a_failure():
    class Locked(NullSink):
        def report(self):
            return threading.Lock()

    with pytest.raises(BlockError, match=r"locked.*pickle"):
        Flowgraph().connect(VectorSource([1]), Locked()).run()


class Writer(Sink):
    target: object = param()

    def start(self):
        self.file = open(self.target, "wb", closefd=isinstance(self.target, str))  # noqa: SIM115

    def work(self, x):
        self.file.write(x)

    def stop(self):
        self.file.close()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk():
    graph = Flowgraph().connect(Ramp(), Writer("/dev/full"))
    with promptly(), pytest.raises(BlockError, match=r"'writer'.*No space left"):
        graph.run()
    assert_no_workers(graph)


def test_a_closed_output_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    with promptly(), pytest.raises(BlockError, match=r"'writer'.*Broken pipe"):
        Flowgraph().connect(Ramp(), Writer(writer)).run()
    os.close(writer)


def test_two_graphs_at_once_do_not_share_a_fate():
    data, sink = np.arange(1e4), SlowSink(each=0.01)
    doomed = Flowgraph().connect(Ramp(), NullSink()).start()
    sound = Flowgraph(queue_bytes=1).connect(VectorSource(data, chunk=500), sink).start()
    os.kill(doomed.stats()[0].pid, signal.SIGKILL)
    with pytest.raises(BlockError):
        doomed.wait()
    sound.wait()
    assert_array_equal(sink.data, data)


@pytest.mark.parametrize("name", ["x" * 150, "é 漢", "a b;*#?", None])
def test_an_unusual_temporary_path(name, monkeypatch):
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent, name or "missing")
        if name:
            folder.mkdir()
        monkeypatch.setattr(tempfile, "tempdir", str(folder))
        sink = VectorSink()
        Flowgraph().connect(VectorSource([1, 2]), sink).run()
        assert sink.data.tolist() == [1, 2]
        assert not list(folder.glob("*"))


def test_sockets_live_in_a_private_folder(monkeypatch):
    class Inspect(NullSink):
        def start(self):
            (folder,) = Path(tempfile.gettempdir()).iterdir()
            self.seen = folder.stat().st_mode & 0o777, [p.is_socket() for p in folder.iterdir()]

        def report(self):
            return self.seen

    with tempfile.TemporaryDirectory() as parent:
        monkeypatch.setattr(tempfile, "tempdir", parent)
        sink = Inspect()
        Flowgraph().connect(VectorSource([1]), sink).run()
    assert sink.result == (0o700, [True])


def test_a_failing_worker_leaves_the_sockets_to_those_still_starting(monkeypatch, tmp_path):
    class Late(NullSink):
        def start(self):
            (tmp_path / "started").touch()

        def stop(self):
            until(lambda: not is_running(int((tmp_path / "pid").read_text())))
            self.result = len(list(Path(tempfile.gettempdir()).iterdir()))

    class Early(Ramp):
        def start(self):
            until((tmp_path / "started").exists)
            (tmp_path / "pid").write_text(str(os.getpid()))
            raise ZeroDivisionError

    with tempfile.TemporaryDirectory() as parent:
        monkeypatch.setattr(tempfile, "tempdir", parent)
        with pytest.raises(BlockError, match="early"):
            Flowgraph().connect(Early(), late := Late()).run()
        assert (late.result, list(Path(parent).iterdir())) == (1, [])


@pytest.fixture
def launch(tmp_path):
    """Run a script in its own process group, with a temporary folder that must end up empty."""
    started = []

    def start(body):
        script = "from runtime.sample_blocks import *\nfrom bitstation import Flowgraph\n" + body
        tests = str(Path(__file__).parents[1])
        started.append(
            subprocess.Popen(
                [sys.executable, "-c", script],
                cwd=tmp_path,
                env={**os.environ, "PYTHONPATH": tests, "TMPDIR": folder},
                stderr=subprocess.PIPE,
                text=True,
                process_group=0,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        )
        return started[-1]

    with tempfile.TemporaryDirectory() as folder:
        yield start
        for process in started:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        assert not list(Path(folder).iterdir())


@pytest.mark.parametrize(
    ("number", "mode", "moment"),
    [
        (signal.SIGINT, "processes", "work"),
        (signal.SIGINT, "processes", "start"),
        (signal.SIGINT, "inline", "work"),
        (signal.SIGTERM, "processes", "work"),
        (signal.SIGTERM, "inline", "work"),
        (signal.SIGKILL, "processes", "work"),
        (signal.SIGKILL, "processes", "start"),
    ],
)
def test_a_signal_to_the_launcher_stops_every_block(launch, tmp_path, number, mode, moment):
    log = tmp_path / "log"
    log.touch()
    launcher = launch(
        "source, graph = Ramp(100_000), Flowgraph()\n"
        "graph.connect(source, Witness('log', each=0.05))\n"
        f"graph.connect(source, SlowSink(each=0.05, to_start={60 * (moment == 'start')}))\n"
        f"graph.run({mode!r})"
    )
    until(lambda: moment in log.read_text())
    until(lambda: mode == "inline" or len(psutil.Process(launcher.pid).children()) == 3)
    workers = [child.pid for child in psutil.Process(launcher.pid).children()]
    with promptly():
        # Ctrl-C goes to the whole process group.
        (os.killpg if number == signal.SIGINT else os.kill)(launcher.pid, number)
        errors = launcher.communicate(timeout=30)[1]
        until(lambda: not any(map(is_running, workers)))
    assert launcher.returncode == -number
    assert errors.count("Traceback") == errors.count("KeyboardInterrupt") == (number == 2)
    assert log.read_text().endswith("stop\n")


def test_a_script_with_no_file_and_no_guard_can_spawn(launch):
    script = launch(
        "import dataclasses, multiprocessing, sys\n"
        "multiprocessing.set_start_method('spawn')\n"
        "from bitstation.basic import *\n"
        "@dataclasses.dataclass\n"
        "class Total:\n"
        "    value: float\n"
        "    spawned: bool\n"
        "class Sum(Sink):\n"
        "    value: float = param(0.0)\n"
        "    weigh: object = param(None, live=True)\n"
        "    def work(self, x): self.value += self.weigh(x.sum())\n"
        "    def report(self): return Total(self.value, 'runtime' not in sys.modules)\n"
        "def triple(x): return 3 * x\n"
        "total, gate = Sum(100), Gate()\n"
        "graph = Flowgraph().connect(gate, Head(5), Apply(lambda x: 2 * x), total)\n"
        "graph.group(gate, 'head', 'apply').start().set(total, weigh=triple)\n"
        "graph.set(gate, open=True)\n"
        "graph.wait()\n"
        "assert total.result == Total(160, True), total.result"
    )
    assert script.communicate(timeout=60)[1] == ""
    assert script.returncode == 0


def test_a_block_that_cannot_be_spawned_is_named():
    lock = threading.Lock()
    block = Apply(lambda x: x if lock else None)
    graph = Flowgraph(start_method="spawn").connect(VectorSource([1]), block, NullSink())
    with pytest.raises(InputError, match="apply cannot be sent"):
        graph.group("vector_source", block).run()


def test_ctrl_c_just_before_the_workers_are_watched_still_ends_the_graph(monkeypatch):
    launcher, start = os.getpid(), threading.Thread.start

    def interrupted(thread):
        if os.getpid() == launcher and thread.name == "bitstation":
            raise KeyboardInterrupt
        start(thread)

    graph = Flowgraph().connect(VectorSource(np.arange(5)), sink := VectorSink())
    monkeypatch.setattr(threading.Thread, "start", interrupted)
    with pytest.raises(KeyboardInterrupt):
        graph.run()
    monkeypatch.undo()
    assert_no_workers(graph)
    graph.run()
    assert_array_equal(sink.data, np.arange(5))
