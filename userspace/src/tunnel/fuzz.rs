//! A tunnel's frames, and the streams that the splitter follows, for [`crate::fuzz`].

use bytes::Bytes;

use super::codec::{Decoder, Encoder, Held, MIN_WINDOW};
use super::frames::{Frame, Spoken};
use super::splitter::{Direction, Run, Splitter};
use crate::chunk::MAX_CHUNK;

/// Each part is a frame from the other end.
pub fn frames(parts: &[&[u8]]) -> bool {
    let mut encoder = Encoder::new(true);
    let mut decoder = Decoder::default();
    let sent = Bytes::from_static(&[7; 2 * MAX_CHUNK]);
    encoder.push(sent.clone(), &[Run::Content(sent.len())], |_, _| Some(Held::default()));
    encoder.frame(true);
    parts.iter().all(|part| {
        let Ok(frame) = postcard::from_bytes(part) else { return false };
        let taken = match frame {
            Frame::Data(data) => decoder.push(data).map(drop),
            Frame::End(how) => decoder.end(how),
            Frame::Again(places, packed) => decoder.supply_again(&places, packed),
            // These answer what the recorded end had sent, and ours has not.
            Frame::Ack(ack) => encoder.acknowledge(ack).or(Ok(())),
            Frame::Lacks(places) => encoder.lacks(&places).or(Ok(())),
            _ => Ok(()),
        };
        while encoder.has_lacking() {
            encoder.again();
        }
        while taken.is_ok() && decoder.deliver().is_some() {
            decoder.ack(MIN_WINDOW);
        }
        let _ = (encoder.has_room(MIN_WINDOW), encoder.held(), decoder.held());
        taken.is_ok()
    })
}

/// The parts are reads of the two directions in turn. Whatever the splitter makes of them, the same bytes must come out.
pub fn streams(parts: &[&[u8]]) -> bool {
    let mut has_content = false;
    for spoken in [Spoken::Anything, Spoken::Http2, Spoken::Records] {
        let mut splitter = Splitter::new(spoken);
        let mut ends = [(); 2].map(|()| (Encoder::new(false), Decoder::default()));
        for (part, direction) in parts.iter().zip([Direction::ToServer, Direction::ToProgram].into_iter().cycle()) {
            let runs = splitter.split(direction, part);
            let (encoder, decoder) = &mut ends[direction as usize];
            has_content |= spoken != Spoken::Records
                && runs.windows(2).any(|pair| matches!(pair, [Run::Framing(_) | Run::Begin(_), Run::Content(_)]))
                && !splitter.is_unknown(direction);
            encoder.push(Bytes::copy_from_slice(part), &runs, |_, _| None);
            if let Some(data) = encoder.frame(true).data {
                decoder.push(data).expect("it is the encoder's own");
            }
            let delivered = std::iter::from_fn(|| decoder.deliver()).flat_map(|delivery| delivery.parts);
            let bytes = delivered
                .flat_map(|part| if let crate::stream::Taken::Bytes(bytes) = part { bytes } else { Bytes::new() });
            assert!(bytes.eq(part.iter().copied()));
        }
    }
    has_content
}
