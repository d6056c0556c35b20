"""Hosts in network namespaces of their own. They reach each other, and nothing else."""

import os
import shlex
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from tests.integration.tools import started


def _ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


class Network:
    def __init__(self, folder, names):
        self._folder, self._stack = folder, ExitStack()
        self.address = {name: f"10.77.0.{number}" for number, name in enumerate(names, start=1)}
        lines = (f"{address} {name}\n" for name, address in self.address.items())
        (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(lines))

    def _space(self, name):
        return f"bcc-{os.getpid()}-{name}"

    def __enter__(self):
        try:
            self._connect()
        except (OSError, subprocess.CalledProcessError) as error:
            self._stack.close()
            pytest.skip(f"cannot make network namespaces: {getattr(error, 'stderr', error)}")
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _connect(self):
        for name in ("switch", *self.address):
            _ip("netns", "add", self._space(name))
            self._stack.callback(_ip, "netns", "delete", self._space(name))
        switch = "-n", self._space("switch"), "link"
        _ip(*switch, "add", "name", "lan", "up", "type", "bridge")
        for name, address in self.address.items():
            space = self._space(name)
            _ip(
                *switch, "add", "name", f"to-{name}", "type", "veth", "peer", "eth0", "netns", space
            )
            _ip(*switch, "set", "dev", f"to-{name}", "master", "lan", "up")
            _ip("-n", space, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                _ip("-n", space, "link", "set", device, "up")

    def cut_off(self, name):
        _ip("-n", self._space("switch"), "link", "set", "dev", f"to-{name}", "down")

    @contextmanager
    def on(self, host, log, *command, private=(), **variables):
        """Start a process on a host, where each of the ``private`` folders is a disk of its own."""
        setup = [
            f"hostname {host}",
            shlex.join(["mount", "--bind", f"{self._folder}/hosts", "/etc/hosts"]),
        ]
        setup += [shlex.join(["mount", "-t", "tmpfs", "disk", str(folder)]) for folder in private]
        script = " && ".join([*setup, 'exec "$@"'])
        enter = (
            "ip",
            "netns",
            "exec",
            self._space(host),
            "unshare",
            "--uts",
            "sh",
            "-c",
            script,
            "-",
        )
        with started(
            log, *enter, *command, SPARK_LOCAL_IP=self.address[host], **variables
        ) as process:
            yield process
