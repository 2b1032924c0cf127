"""Reads 64 kB of a URL, waits for some seconds, and hangs up."""

import sys
import time
import urllib.request

with urllib.request.urlopen(sys.argv[1], timeout=60) as response:
    print(len(response.read(64_000)))
    time.sleep(float(sys.argv[2]))
