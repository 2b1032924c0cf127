//! An HTTP/1 server that answers by a function of the test's, and a client that reads whole responses.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use nearwire_lab::{Host, Lender};
use parking_lot::Mutex;
use socket2::SockRef;

use crate::script::{End, Server, lines};

/// A request or a response. Its head has `|` for line ends.
#[derive(Clone, Debug)]
pub struct Message {
    pub head: String,
    pub body: Vec<u8>,
}

impl Message {
    /// A response with these field lines, and the length of `body`.
    pub fn response(status: u16, fields: &str, body: impl Into<Vec<u8>>) -> Self {
        let body: Vec<u8> = body.into();
        let length = format!("Content-Length: {}", body.len());
        let fields = fields.split('|').chain((status != 304).then_some(length.as_str()));
        let fields: String = fields.filter(|field| !field.is_empty()).map(|field| format!("{field}|")).collect();
        Self { head: format!("HTTP/1.1 {status} Reason|{fields}|"), body }
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.split('|').filter_map(|line| line.split_once(": "));
        fields.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub fn method(&self) -> &str {
        self.head.split(' ').next().unwrap_or_default()
    }

    pub fn target(&self) -> &str {
        self.head.split(' ').nth(1).unwrap_or_default()
    }

    pub fn status(&self) -> u16 {
        self.target().parse().unwrap_or_default()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The length of the body that follows this response to `method`.
    pub fn length(&self, method: &str) -> usize {
        let stated = self.field("content-length").and_then(|length| length.parse().ok());
        stated.filter(|_| method != "HEAD" && self.status() != 304).unwrap_or(0)
    }

    /// The range that a field such as `Range` asks for, of content with this length.
    pub fn range(&self, name: &str, length: usize) -> Option<std::ops::Range<usize>> {
        let (first, last) = self.field(name)?.strip_prefix("bytes=")?.split_once('-')?;
        Some(first.parse().ok()?..last.parse().map_or(length, |last: usize| length.min(last + 1)))
    }

    /// What a server of files with these fields says to this request.
    pub fn answer_with(&self, fields: &str, content: &[u8]) -> Self {
        let whole = Self::response(200, fields, content);
        let tag = whole.field("etag");
        if tag.is_some() && self.field("if-none-match") == tag {
            return Self::response(304, fields, "");
        }
        let validator = tag.or(whole.field("last-modified"));
        let holds = self.field("if-range").is_none_or(|condition| Some(condition) == validator);
        match self.range("x-ms-range", content.len()).or(self.range("range", content.len())).filter(|_| holds) {
            Some(range) if range.is_empty() => Self::response(416, "", ""),
            Some(range) => {
                let place = format!("Content-Range: bytes {}-{}/{}", range.start, range.end - 1, content.len());
                Self::response(206, &format!("{fields}|{place}"), &content[range])
            }
            None => whole,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    IdleSince(Instant),
    Answering,
    /// Whatever arrives is ignored, as behind a firewall that has forgotten the connection.
    Forgotten,
}

struct Connection {
    stream: TcpStream,
    state: State,
}

/// Those that are open, by their client's address.
#[derive(Default)]
struct Connections(Mutex<HashMap<SocketAddr, Connection>>);

impl Connections {
    /// Calls `exchange` with each request's head, until that says that the connection is over.
    fn serve(&self, stream: &TcpStream, exchange: impl Fn(String) -> io::Result<bool>) -> io::Result<()> {
        let client = stream.peer_addr()?;
        let idle = || State::IdleSince(Instant::now());
        let enter = |state| self.0.lock().get_mut(&client).map(|open| std::mem::replace(&mut open.state, state));
        self.0.lock().insert(client, Connection { stream: stream.try_clone()?, state: idle() });
        while let Ok(head) = stream.head() {
            if enter(State::Answering) == Some(State::Forgotten) {
                stream.set_read_timeout(None)?;
                stream.rest();
                break;
            }
            if !exchange(head).unwrap_or(false) {
                break;
            }
            enter(idle());
        }
        self.0.lock().remove(&client);
        Ok(())
    }

    fn each_idle(&self, client: IpAddr, since: Instant, act: impl Fn(&mut Connection)) {
        for (address, connection) in self.0.lock().iter_mut() {
            if address.ip() == client && matches!(connection.state, State::IdleSince(began) if began < since) {
                act(connection);
            }
        }
    }
}

pub struct Mock {
    server: Arc<Server>,
    /// The method and status of each answer so far.
    answers: Arc<Mutex<Vec<String>>>,
    connections: Arc<Connections>,
}

impl Mock {
    /// `answer` is given each request. The body that it returns for a `HEAD` is left out.
    /// After a body that is shorter than its head says, the connection is closed.
    pub fn on(
        host: &Host,
        address: &str,
        answer: impl Fn(&Message) -> Message + Send + Sync + 'static,
    ) -> Result<Self> {
        let server = Arc::new(Server::on(host, address)?);
        let mock = Self { server, answers: Arc::default(), connections: Arc::default() };
        SockRef::from(&mock.server.listener).set_read_timeout(None)?;
        let server = mock.server.clone();
        let answers = mock.answers.clone();
        let connections = mock.connections.clone();
        let serve = Arc::new(move |connection: TcpStream| {
            connections.serve(&connection, |head| {
                let mut connection = &connection;
                let mut request = Message { head, body: Vec::new() };
                request.body = vec![0; request.length("")];
                connection.read_exact(&mut request.body)?;
                let response = answer(&request);
                answers.lock().push(format!("{} {}", request.method(), response.status()));
                let body: &[u8] = if request.method() == "HEAD" { &[] } else { &response.body };
                connection.write_all(&[lines(&response.head).as_bytes(), body].concat())?;
                Ok(body.len() >= response.length(request.method()))
            })
        });
        std::thread::spawn(move || {
            while let Ok(connection) = server.accept() {
                let serve = serve.clone();
                std::thread::spawn(move || serve(connection));
            }
        });
        Ok(mock)
    }

    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    pub fn answers(&self) -> Vec<String> {
        self.answers.lock().clone()
    }

    /// Closes the connections from `client` that are between requests.
    pub fn close_idle(&self, client: IpAddr) {
        self.connections.each_idle(client, Instant::now(), |idle| drop(idle.stream.shutdown(Shutdown::Both)));
    }

    /// Never again answers on the connections from `client` that have been idle `since` then.
    pub fn forget_idle(&self, client: IpAddr, since: Instant) {
        self.connections.each_idle(client, since, |idle| idle.state = State::Forgotten);
    }

    /// Sends `origin.test` a request on a new connection. `start` is its method and target.
    pub fn ask(&self, programs: &Lender, start: &str, fields: &str) -> Result<Message> {
        let connection = programs.connect(self.address())?;
        send(&connection, start, fields)?;
        receive(&connection, start)
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        let _ = SockRef::from(&self.server.listener).shutdown(Shutdown::Both);
    }
}

pub fn send(connection: &TcpStream, start: &str, fields: &str) -> io::Result<()> {
    let head = format!("{start} HTTP/1.1|Host: origin.test:8080|{fields}");
    connection.say(&format!("{}||", head.trim_end_matches('|')))
}

/// Reads the response to the request that begins with `start`.
pub fn receive(mut connection: &TcpStream, start: &str) -> Result<Message> {
    let mut response = Message { head: connection.head()?, body: Vec::new() };
    response.body = vec![0; response.length(start.split(' ').next().unwrap_or_default())];
    connection.read_exact(&mut response.body)?;
    Ok(response)
}
