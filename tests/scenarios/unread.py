"""`serve PORT` reads the first 4 MiB of each connection, and no more.

`write PORT` sends a PUT until its socket has taken nothing for 3 s, and prints how much is then unread.
"""

import select
import socket
import sys

READ = 4 << 20
role, port = sys.argv[1], int(sys.argv[2])
if role == "serve":
    listener = socket.create_server(("", port))
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 200_000)
    kept = []
    while True:
        kept.append(listener.accept()[0])
        kept[-1].recv(READ, socket.MSG_WAITALL)

server = socket.create_connection(("origin.test", port))
written = server.send(b"PUT / HTTP/1.1\r\nHost: origin.test\r\nContent-Length: 999999999\r\n\r\n")
while select.select([], [server], [], 3)[1]:
    written += server.send(bytes(65536), socket.MSG_DONTWAIT)
print(written - READ)
