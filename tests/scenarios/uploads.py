"""Sends a PUT to the URL in the first argument, and prints the status. It waits only 5 s for the answer."""

import http.client
import os
import sys
import urllib.parse

url = urllib.parse.urlsplit(sys.argv[1])
kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
connection = kind(url.netloc, timeout=60)
connection.request("PUT", url.path, body=os.urandom(int(sys.argv[2])))
connection.sock.settimeout(5)
print(connection.getresponse().status)
