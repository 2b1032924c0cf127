//! Reads the heads of HTTP/1, to learn where each body ends and whether it may be stored.

use super::{Direction, Run, Runs, Splitter, State, is_no_store};
use crate::message::framing::Framing;
use crate::message::{Fields, MAX_HEAD_LEN, Parsed, Request, Response};
use crate::tunnel::frames::Keep;

/// With more unanswered requests than this, we lose track.
const MAX_ASKED: usize = 4096;
const MAX_METHOD_LEN: usize = 32;

/// What a request means for its response.
pub struct Asked {
    is_head: bool,
    keep: Keep,
}

/// A head's length, where its body is kept, and what state follows it.
type Head = (usize, Keep, State);

fn keep_for(fields: &Fields, otherwise: Keep) -> Keep {
    if fields.all("cache-control").any(is_no_store) { Keep::Memory } else { otherwise }
}

pub fn looks_like_a_head(bytes: &[u8]) -> bool {
    let first_line = bytes[..bytes.len().min(MAX_HEAD_LEN)]
        .trim_ascii_start()
        .split(|byte| *byte == b'\n')
        .next()
        .unwrap_or_default();
    let version = first_line.trim_ascii_end().rsplit(|byte| *byte == b' ').next().unwrap_or_default();
    first_line.starts_with(b"HTTP/") || version.starts_with(b"HTTP/") && version.len() == "HTTP/1.1".len()
}

fn after(framing: Framing) -> State {
    if framing.is_done() { State::Head(Vec::new()) } else { State::Body(framing) }
}

impl Splitter {
    /// Takes what belongs to the present head. `None` if it is none.
    pub(super) fn head(&mut self, direction: Direction, bytes: &[u8], runs: &mut Runs) -> Option<usize> {
        let State::Head(so_far) = &mut self.states[direction as usize] else { return None };
        let mut joined = std::mem::take(so_far);
        let (earlier, head) = match joined.len() {
            0 => (0, bytes),
            earlier => {
                joined.extend_from_slice(&bytes[..bytes.len().min(MAX_HEAD_LEN + 1)]);
                (earlier, &joined[..])
            }
        };
        let parsed = match direction {
            Direction::ToServer if head.get(..MAX_METHOD_LEN).is_some_and(|start| !start.contains(&b' ')) => {
                Parsed::Foreign
            }
            Direction::ToServer => Request::parse(head).map(|request| self.request(&request)),
            Direction::ToProgram => Response::parse(head).map(|response| self.response(&response)),
        };
        match parsed {
            Parsed::Complete((len, keep, next)) => {
                self.states[direction as usize] = next;
                self.is_http = true;
                let taken = runs.add(Run::Framing(len - earlier));
                runs.add(Run::Begin(keep));
                Some(taken)
            }
            Parsed::Partial => {
                self.states[direction as usize] = State::Head(head.to_vec());
                Some(runs.add(Run::Framing(bytes.len())))
            }
            Parsed::Foreign => {
                self.is_http |= looks_like_a_head(head);
                None
            }
        }
    }

    fn request(&mut self, request: &Request) -> Head {
        let framing = Framing::of_request(request).filter(|_| self.asked.len() < MAX_ASKED);
        let keep = keep_for(&request.fields, if framing.is_some() { Keep::Disk } else { Keep::Memory });
        self.asked.push_back(Asked { is_head: request.method() == b"HEAD", keep });
        (request.fields.raw().len(), keep, framing.map_or(State::Unframed(keep), after))
    }

    fn response(&mut self, response: &Response) -> Head {
        let asked = if response.is_interim() { None } else { self.asked.pop_front() };
        let Asked { is_head, keep } = asked.unwrap_or(Asked { is_head: false, keep: Keep::Memory });
        // What follows may be more than one body, unless nothing but the end of the connection frames it.
        let is_plain = response.status != 101
            && !["content-length", "transfer-encoding"].iter().any(|name| response.fields.has(name));
        let (keep, next) = match Framing::of_response(response, is_head) {
            Some(framing) => (keep, after(framing)),
            None if is_plain => (keep, State::LastBody),
            None => (Keep::Memory, State::Unframed(Keep::Memory)),
        };
        (response.fields.raw().len(), keep_for(&response.fields, keep), next)
    }
}
