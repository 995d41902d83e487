"""Hosts in network namespaces, on a switch of their own that leads nowhere else."""

import ctypes
import os
import secrets
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from testkit.support import need_program

_SWITCH = "switch"


class Lan(ExitStack):
    def __init__(self):
        super().__init__()
        self._ip_program = need_program("ip")
        self._prefix = f"voltmesh-{secrets.token_hex(4)}-"
        self.addresses = {}

    def __enter__(self):
        try:
            self._add_namespace(_SWITCH)
        except subprocess.CalledProcessError as error:
            is_expected = os.geteuid() != 0 or os.environ.get("CI") != "true"
            (pytest.skip if is_expected else pytest.fail)(
                f"needs network namespaces: {error.stderr}"
            )
        return self

    def add_hosts(self, *hosts):
        self._ip(_SWITCH, "link add lan up type bridge")
        for number, host in enumerate(hosts, start=1):
            self.addresses[host] = f"10.77.0.{number}"
            self._add_namespace(host)
            self._ip(_SWITCH, f"link add {host} type veth peer eth0 netns {self._prefix}{host}")
            self._ip(_SWITCH, f"link set {host} master lan up")
            self._ip(host, f"address add {self.addresses[host]}/24 dev eth0")
            self._ip(host, "link set eth0 up")
            self._ip(host, "link set lo up")

    def part(self, *hosts, parted=True):
        """Packets between these hosts vanish without a word. Each still reaches all others."""
        for host in hosts:
            self._ip(
                _SWITCH, f"link set {host} type bridge_slave isolated {'on' if parted else 'off'}"
            )

    @contextmanager
    def on(self, host):
        """The sockets, threads and processes that this block starts live on that host."""
        with Path("/proc/thread-self/ns/net").open() as home:
            with Path(f"/run/netns/{self._prefix}{host}").open() as away:
                _enter(away)
            try:
                yield
            finally:
                _enter(home)

    def _add_namespace(self, host):
        self._run("netns", "add", self._prefix + host)
        self.callback(self._run, "netns", "delete", self._prefix + host)

    def _ip(self, host, arguments):
        self._run("-netns", self._prefix + host, *arguments.split())

    def _run(self, *arguments):
        subprocess.run([self._ip_program, *arguments], check=True, capture_output=True, text=True)


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
        raise OSError(ctypes.get_errno(), "setns failed")
