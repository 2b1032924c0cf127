"""Keeps an unfinished entry in a daemon's ring nearly all the time, as a preempted kernel program does for a moment.

Usage: stall_ring.py PID
"""

import ctypes
import os
import platform
import struct
import sys
from pathlib import Path

BPF: int = {"x86_64": 321, "aarch64": 280}[platform.machine()]
PROG_LOAD = 5
PROG_TEST_RUN = 10
MAP_GET_FD_BY_ID = 14
SOCKET_FILTER = 1
RINGBUF = "27"


def bpf(command: int, attributes: bytes) -> int:
    buffer = ctypes.create_string_buffer(attributes, 128)
    result: int = ctypes.CDLL(None, use_errno=True).syscall(BPF, command, buffer, len(buffer))
    if result < 0:
        sys.exit(f"bpf({command}) failed: {os.strerror(ctypes.get_errno())}")
    return result


def ring_id(pid: str) -> int:
    for descriptor in Path(f"/proc/{pid}/fdinfo").iterdir():
        try:
            fields = dict(line.split(":\t", 1) for line in descriptor.read_text().splitlines() if ":\t" in line)
        except FileNotFoundError:
            continue
        if fields.get("map_type") == RINGBUF:
            return int(fields["map_id"])
    sys.exit("the process has no ring")


ring = bpf(MAP_GET_FD_BY_ID, struct.pack("I", ring_id(sys.argv[1])))
instructions: list[tuple[int, int, int, int]] = [
    (0x18, 0x11, 0, ring),  # r1 = ring
    (0x00, 0x00, 0, 0),
    (0xB7, 0x02, 0, 8),  # r2 = 8
    (0xB7, 0x03, 0, 0),  # r3 = 0
    (0x85, 0x00, 0, 131),  # r0 = bpf_ringbuf_reserve(r1, r2, r3)
    (0x15, 0x00, 8, 0),  # if r0 == 0 goto end
    (0xBF, 0x06, 0, 0),  # r6 = r0
    (0xB7, 0x07, 0, 100_000),  # r7 = 100000
    (0x85, 0x00, 0, 5),  # wait: bpf_ktime_get_ns()
    (0x17, 0x07, 0, 1),  # r7 -= 1
    (0x55, 0x07, -3, 0),  # if r7 != 0 goto wait
    (0xBF, 0x61, 0, 0),  # r1 = r6
    (0xB7, 0x02, 0, 0),  # r2 = 0
    (0x85, 0x00, 0, 133),  # bpf_ringbuf_discard(r1, r2)
    (0xB7, 0x00, 0, 0),  # end: r0 = 0
    (0x95, 0x00, 0, 0),  # exit
]
code = ctypes.create_string_buffer(b"".join(struct.pack("BBhi", *instruction) for instruction in instructions))
licence = ctypes.create_string_buffer(b"MIT")
load = struct.pack("IIQQ", SOCKET_FILTER, len(instructions), ctypes.addressof(code), ctypes.addressof(licence))
program = bpf(PROG_LOAD, load)
packet = ctypes.create_string_buffer(64)
print("stalling", flush=True)
while True:
    bpf(PROG_TEST_RUN, struct.pack("IIIIQ", program, 0, len(packet), 0, ctypes.addressof(packet)))
