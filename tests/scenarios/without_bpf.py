"""Runs a command for which bpf() fails, as under a container runtime's seccomp profile."""

import ctypes
import os
import platform
import struct
import sys

BPF: int = {"x86_64": 321, "aarch64": 280}[platform.machine()]
LOAD_NUMBER, IF_EQUAL, RETURN = 0x20, 0x15, 0x06
EPERM, ALLOW = 0x0005_0001, 0x7FFF_0000
PR_SET_SECCOMP, FILTER = 22, 2

steps: list[tuple[int, int, int, int]] = [
    (LOAD_NUMBER, 0, 0, 0),
    (IF_EQUAL, 0, 1, BPF),
    (RETURN, 0, 0, EPERM),
    (RETURN, 0, 0, ALLOW),
]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
if ctypes.CDLL(None).prctl(PR_SET_SECCOMP, FILTER, struct.pack("HP", len(steps), ctypes.addressof(code))) != 0:
    sys.exit("cannot set the filter")
os.execvp(sys.argv[1], sys.argv[1:])
