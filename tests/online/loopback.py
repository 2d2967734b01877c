"""Confining liblsl to this machine, and to ports and a session that are the tests' own."""

import random
import socket
import sys
import uuid
from contextlib import ExitStack, suppress

N_PORTS = 24
CONFIG = """
[ports]
IPv6 = disable
MulticastPort = {port}
BasePort = {base}
PortRange = {count}

[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
LinkAddresses = {{}}
SiteAddresses = {{}}
OrganizationAddresses = {{}}
GlobalAddresses = {{}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}

[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}

[tuning]
TimeProbeInterval = 0.01

[log]
file = {log}
"""


def confined_lsl(folder, set_variable):
    """Import ``mne_lsl.lsl``. liblsl reads its settings once, and an error in them opens the network."""
    assert "mne_lsl" not in sys.modules, "liblsl was loaded before it could be confined"
    port, log, config = _free_ports(), folder / "liblsl.log", folder / "lsl_api.cfg"
    config.write_text(
        CONFIG.format(port=port, base=port + 1, count=N_PORTS, session=uuid.uuid4().hex, log=log)
    )
    set_variable("LSLAPICFG", str(config))
    from mne_lsl import lsl

    lsl.protocol_version()  # reads the settings, and opens no socket
    assert f"Configuration loaded from {config}" in log.read_text()
    return lsl


def _free_ports():
    for first in random.SystemRandom().sample(range(20_000, 32_000, 2 * N_PORTS), 20):
        with suppress(OSError), ExitStack() as held:
            for port in range(first, first + N_PORTS + 1):
                for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                    held.enter_context(socket.socket(type=kind)).bind(("127.0.0.1", port))
            return first
    raise OSError("no free range of ports")
