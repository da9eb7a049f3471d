"""A real Slurm of one node, whose config, key and state are all in one folder."""

import contextlib
import os
import secrets
import socket
import subprocess
import time

# The node claims room for two of the manual's jobs, whatever it has. The others wait in the queue.
CONFIG = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmdParameters=config_overrides
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP
"""


def wait_until(condition, what, seconds=600):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.1)
    return found


class Slurm:
    def __init__(self, folder):
        self.environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}

    def ask(self, *command):
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True, check=True)
        return done.stdout.split()

    def jobs(self, states):
        return self.ask("squeue", "--noheader", "--format=%i", f"--states={states}")


@contextlib.contextmanager
def started(folder):
    # Slurm's daemons listen on every interface, so there must be none but the loopback.
    assert "lo" in (up := subprocess.check_output(["ip", "-brief", "link", "show", "up"], text=True))
    assert len(up.splitlines()) == 1 and socket.gethostname() == "localhost", "Run this by `make slurm`."
    (folder / "slurm.conf").write_text(CONFIG.format(folder=folder))
    (folder / "munge.key").touch(mode=0o600)
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    slurm = Slurm(folder)
    with contextlib.ExitStack() as stack:

        def daemon(*command):
            log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
            process = subprocess.Popen(command, env=slurm.environment, stdout=log, stderr=log)
            stack.enter_context(process)
            stack.callback(process.terminate)

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        daemon("munged", "--foreground", *(f"--{key}={folder}/munge.{end}" for key, end in files.items()))
        wait_until((folder / "munge.socket").exists, f"munged; see {folder}", 30)
        daemon("slurmctld", "-D")
        daemon("slurmd", "-D")
        wait_until(
            lambda: slurm.ask("sinfo", "--noheader", "--format=%t") == ["idle"], f"Slurm; see {folder}", 60
        )
        yield slurm
