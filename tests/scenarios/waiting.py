"""Downloads a URL, and reads nothing until many bytes wait in its socket. It prints the length of the body.

With `mark`, the kernel wakes it for 256 KiB at a time. With `peek`, it looks until the whole body is there.
"""

import select
import socket
import sys
import time

how, path, length = sys.argv[1], sys.argv[2], int(sys.argv[3])
server = socket.create_connection(("origin.test", 80))
server.sendall(f"GET /{path} HTTP/1.1\r\nHost: origin.test\r\nConnection: close\r\n\r\n".encode())
deadline = time.monotonic() + 12
if how == "mark":
    server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 256 * 1024)
while how == "peek" and len(server.recv(2 * length, socket.MSG_PEEK)) < length:
    assert time.monotonic() < deadline, "the body never came whole"
    time.sleep(0.01)
response = b""
while True:
    assert select.select([server], [], [], 12)[0], "it was never woken"
    more = server.recv(1 << 20, socket.MSG_DONTWAIT)
    if not more:
        break
    response += more
print(len(response.split(b"\r\n\r\n", 1)[1]))
