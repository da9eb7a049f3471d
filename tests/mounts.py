"""File systems that refuse even root, who ignores permissions. Only the command itself sees them."""

import shutil
import subprocess

import pytest


def after_mounting(script):
    """The words to put before a command."""
    start = ["unshare", "--map-root-user", "--mount", "sh", "-c", f'{script} && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*start, "true"]).returncode:
        pytest.skip("private mounts need Linux's namespaces")
    return start


def read_only(*folders):
    return after_mounting(" && ".join(f"mount --bind -o ro '{path}' '{path}'" for path in folders))
