//! The end of a download that a program reads.

use std::sync::Arc;

use super::{Arrived, Download, Ending, FIRST_READER, KEPT, STORE_BATCH, State};
use crate::store::Span;

pub enum Read {
    Spans(Vec<Span>),
    Ended(Ending),
    /// The bytes left the window, and the store cannot give them.
    Lost,
}

/// One program's place in a download.
pub struct Reader {
    pub(super) download: Arc<Download>,
    pub(super) id: u64,
}

impl Reader {
    pub fn download(&self) -> &Arc<Download> {
        &self.download
    }

    /// The next bytes from `position`, when there are some. All before it count as read.
    pub async fn read(&self, position: u64) -> Read {
        let download = &self.download;
        download.state.send_if_modified(|state| {
            let had_room = state.has_room();
            state.readers.entry(self.id).and_modify(|known| *known = position);
            state.trim(KEPT);
            state.has_room() != had_room
        });
        let is_held_back = |state: &State| state.unchecked && self.id != FIRST_READER;
        let is_lost = |state: &State| {
            !state.readers.contains_key(&self.id) || is_held_back(state) && (!state.storing || state.settled)
        };
        let end = |state: &State| if is_held_back(state) { state.stored } else { state.received };
        download
            .until(|state| position < end(state) || state.ending.is_some() && !is_held_back(state) || is_lost(state))
            .await;
        {
            let state = download.state.borrow();
            if is_lost(&state) {
                return Read::Lost;
            }
            if position >= state.received {
                return Read::Ended(state.ending.clone().unwrap_or(Ending::Broken));
            }
            if position >= state.window_start() && !is_held_back(&state) {
                let first = state.window.partition_point(|(offset, _)| *offset <= position) - 1;
                let near =
                    state.window.range(first..).take(64).take_while(|(offset, _)| *offset < position + STORE_BATCH);
                let unread = |(offset, arrived): &(u64, Arrived)| {
                    arrived.bytes().slice(position.saturating_sub(*offset) as usize..)
                };
                return Read::Spans(near.map(unread).map(Span::Memory).collect());
            }
        }
        let offset = position - download.range.start;
        match download.body.as_ref().filter(|body| offset < body.len()) {
            Some(body) => body.read(offset).await.map_or(Read::Lost, Read::Spans),
            None => Read::Lost,
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.download.state.send_modify(|state| {
            state.readers.remove(&self.id);
            state.trim(KEPT);
        });
    }
}
