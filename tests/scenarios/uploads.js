// As `uploads.py`, in HTTP/2.
const url = new URL(process.argv[2])
const stream = require('http2').connect(url.origin).request({ ':method': 'PUT', ':path': url.pathname })
stream.end(require('crypto').randomBytes(Number(process.argv[3])), () => setTimeout(() => { throw new Error('timed out') }, 5000))
stream.on('response', head => { console.log(head[':status']); process.exit() })
