"""Attaches a program that allows everything to a cgroup's connect4 hook, and prints its id.

Usage: hold_hook.py CGROUP exclusive|override|multi

It attaches as older Cilium does, without a link, so the program stays until the cgroup is removed.
"""

import ctypes
import os
import platform
import struct
import sys

BPF: int = {"x86_64": 321, "aarch64": 280}[platform.machine()]
PROG_LOAD = 5
PROG_ATTACH = 8
CGROUP_SOCK_ADDR = 18
INET4_CONNECT = 10
FLAGS: dict[str, int] = {"exclusive": 0, "override": 1, "multi": 2}
# r0 = 1; exit
ALLOW: bytes = struct.pack("BBhi", 0xB7, 0, 0, 1) + struct.pack("BBhi", 0x95, 0, 0, 0)


def bpf(command: int, attributes: bytes) -> int:
    result: int = ctypes.CDLL(None, use_errno=True).syscall(BPF, command, attributes, len(attributes))
    if result < 0:
        sys.exit(f"bpf({command}) failed: {os.strerror(ctypes.get_errno())}")
    return result


code = ctypes.create_string_buffer(ALLOW)
licence = ctypes.create_string_buffer(b"MIT")
load = struct.pack("IIQQ44xI", CGROUP_SOCK_ADDR, 2, ctypes.addressof(code), ctypes.addressof(licence), INET4_CONNECT)
program = bpf(PROG_LOAD, load)
cgroup = os.open(sys.argv[1], os.O_RDONLY)
bpf(PROG_ATTACH, struct.pack("IIII", cgroup, program, INET4_CONNECT, FLAGS[sys.argv[2]]))
with open(f"/proc/self/fdinfo/{program}", encoding="ascii") as info:
    print(next(line.split()[1] for line in info if line.startswith("prog_id:")))
