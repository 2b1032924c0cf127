// As `stopping.py`, in HTTP/2.
const url = new URL(process.argv[2])
const stream = require('http2').connect(url.origin).request({ ':path': url.pathname })
let left = 64000
stream.on('data', bytes => {
  left -= bytes.length
  if (left > 0) return
  stream.pause()
  setTimeout(() => { console.log(64000); process.exit() }, 1000 * Number(process.argv[3]))
})
