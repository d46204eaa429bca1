"""Submits each script in jobs/ to a real SLURM of one node, which it starts and takes down again.

    sudo python tools/validation/slurm.py [lenient] [strict]

It needs Debian's slurmctld, slurmd, slurm-client and munge.
The daemons have their own key, ports and files in a temporary folder, and talk over loopback. The
node's GPUs are only counted ones, and the jobs that ask for them run on the test double.
"""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import hpcinst

ROOT = Path(__file__).resolve().parents[2]
SMALL = ["--observable", "strain", "--target", "-10", "--no-picture", "--n", "12", "--nt", "8"]
CONFIGURATION = """
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={home}/munge.socket,cred_expire=10
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
{site}
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=2000
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=2
GresTypes=gpu
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=64000 Gres=gpu:2
PartitionName=all Nodes=ALL Default=YES
"""
# The second has no default for MPI, and signals all ranks as soon as one exits with a status.
SITES = {"lenient": "MpiDefault=pmi2", "strict": "KillOnBadExit=1"}


def call(*command: object) -> str:
    words = list(map(str, command))
    return subprocess.run(words, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout


def wait_until(condition: Callable[[], object], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(call("squeue"))
        time.sleep(1)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@contextlib.contextmanager
def slurm(home: Path, site: str) -> Iterator[None]:
    host, ports = socket.gethostname().partition(".")[0], [free_port(), free_port()]
    (home / "slurm.conf").write_text(
        CONFIGURATION.format(home=home, host=host, ports=ports, site=site)
    )
    (home / "gres.conf").write_text("Name=gpu File=/dev/null\nName=gpu File=/dev/zero\n")
    (home / "munge.key").touch(0o600)
    (home / "munge.key").write_bytes(os.urandom(128))
    os.environ["SLURM_CONF"] = str(home / "slurm.conf")
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
    files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
    munge = ["munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files]
    with contextlib.ExitStack() as stack:
        for command in (munge, ["slurmctld", "-D"], ["slurmd", "-D"]):
            log = stack.enter_context((home / f"{command[0]}.out").open("w"))
            daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            time.sleep(1)
        stack.callback(wait_until, lambda: not call("squeue", "--noheader"), 60)
        stack.callback(call, "scancel", "--partition=all")
        wait_until(lambda: "idle" in call("sinfo"), 30)
        yield


def submit(home: Path, script: str, flags: str, *arguments: object, gpu: bool = False) -> str:
    """Waits for the job, and returns what it printed."""
    double = f",PYTHONPATH={ROOT}/tests/doubles" * gpu
    common = "--parsable", "--nodes=1", f"--output={home}/{script}-%a.log", f"--export=ALL{double}"
    job = call("sbatch", *common, *flags.split(), f"jobs/{script}.sbatch", *arguments).strip()
    wait_until(lambda: not call("squeue", "--noheader"), 900)
    printed = "".join(path.read_text() for path in home.glob(f"{script}-*.log"))
    record = call("scontrol", "show", "job", job)
    assert record.count("JobState=COMPLETED") == record.count("JobState="), record + printed
    return printed


def agree(name: str, found: float, expected: float) -> None:
    print(f"{name}: {found:.12g}, against {expected:.12g} in one process", flush=True)
    assert abs(found / expected - 1) < 1e-9


def time_limit(home: Path) -> None:
    """SLURM may signal up to a minute early, so a minute's limit stops the job within seconds."""
    case = {"observable": "strain", "target": -25, "n": 80, "nt": 512, "tol": 1e-9}
    flags = [f"--{name}={value}" for name, value in case.items()]
    flags += ["--no-symmetry", "--no-picture", "--out", str(home / "long")]
    printed = submit(home, "cpu", "--ntasks-per-node=2 --time=1 --signal=USR1@10", "solve", *flags)
    assert "stopped by SIGUSR1" in printed, f"the job may have ended before its limit:\n{printed}"
    assert "going on from" in printed and "2 ranks" in printed
    name = f"cpu.sbatch, requeued {printed.count('stopped by')} time(s)"
    agree(name, hpcinst.load(home / "long").action, hpcinst.solve(**case).action)


def arrays(home: Path) -> None:
    (home / "dns.toml").write_text("noise = 1\nn = 16\npicture = false")
    submit(home, "dns-array", "--array=0-1 --ntasks=2", home / "dns.toml", home / "dns", 4)
    merged = hpcinst.merge(sorted(home.glob("dns/part-*")), home / "dns/all")
    agree("dns-array.sbatch", merged.energy, hpcinst.dns(noise=1, n=16, samples=8).energy)
    weak = hpcinst.solve(observable="strain", target=1e-3, n=7, nt=4, out=home / "weak")
    noise = weak.action / 20
    submit(home, "sample-array", "--array=0-1 --ntasks=2", weak.folder, noise, home / "tail", 100)
    merged = hpcinst.merge(sorted(home.glob("tail/part-*")), home / "tail/all")
    whole = hpcinst.sample(weak, noise=noise, samples=200)
    agree("sample-array.sbatch", merged.sampled_tail_probability, whole.sampled_tail_probability)


def others(home: Path) -> None:
    flags, solve = "--ntasks-per-node=2 --gpus-per-node=2", ["solve", *SMALL, "--tol", 1e-7]
    solve += ["--branch", "symmetric", "--out", home / "gpu"]
    printed = submit(home, "gpus", flags, *solve, gpu=True)
    assert "verdict: ready" in printed and "device: gpu" in printed
    same = hpcinst.solve(observable="strain", target=-10, n=12, nt=8, tol=1e-7, branch="symmetric")
    agree("gpus.sbatch", hpcinst.load(home / "gpu").action, same.action)
    (home / "files").mkdir()
    shutil.copy(home / "dns.toml", home / "files/dns-small.toml")
    small = "--size", home / "files", "--only", "dns-small", "--out", home / "paper"
    submit(home, "paper", "", *small, gpu=True)
    found = hpcinst.load(home / "paper/dns-small").energy
    agree("paper.sbatch", found, hpcinst.dns(noise=1, n=16).energy)
    submit(home, "scaling", "--ntasks=2", "--n", 16, "--seconds", 0, "--out", home / "bench")
    assert '"ranks": 2' in (home / "bench/bench.json").read_text()
    print("scaling.sbatch: timed on 2 ranks")


def main() -> None:
    warnings.simplefilter("ignore")  # The grids are coarse on purpose.
    for name in sys.argv[1:] or SITES:
        with (
            tempfile.TemporaryDirectory(prefix="hpcinst-slurm-") as folder,
            slurm(Path(folder), SITES[name]),
        ):
            print(f"{call('sinfo', '--version').strip()}, with {SITES[name]}")
            for part in (arrays, others, time_limit):
                part(Path(folder))


if __name__ == "__main__":
    main()
