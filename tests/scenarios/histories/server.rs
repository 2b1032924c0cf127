//! A server of a history: its files, and how well it answers.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use nearwire_lab::Host;
use parking_lot::Mutex;

use super::model::File;
use crate::mock::{Message, Mock};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Health {
    #[default]
    Well,
    /// It answers with this status, and a lifetime.
    Refusing(u16),
    /// It closes in the middle of each body.
    Cutting,
}

#[derive(Default)]
pub struct State {
    pub files: HashMap<String, File>,
    pub health: Health,
    /// The backend that answers next.
    backend: u8,
}

impl State {
    fn answer(&mut self, request: &Message) -> Message {
        let file = self.files.get_mut(request.target()).unwrap();
        match (self.health, request.method()) {
            (Health::Refusing(status), _) => return Message::response(status, "Cache-Control: max-age=3600", "later"),
            (_, "PUT") if request.body != file.next_content() => return Message::response(400, "", "wrong bytes"),
            (_, "PUT") => {
                file.change();
                return Message::response(200, "", "");
            }
            _ => {}
        }
        file.versions.last_mut().unwrap().was_served = true;
        // The backends take turns of uneven length.
        self.backend = (self.backend + 1) % 3;
        let mut response = file.answer(file.versions.last().unwrap(), self.backend / 2, request);
        if self.health == Health::Cutting {
            response.body.truncate(response.body.len() / 2);
        }
        response
    }
}

pub struct Server {
    pub state: Arc<Mutex<State>>,
    pub mock: Mock,
}

impl Server {
    pub fn on(host: &Host, address: &str) -> Result<Self> {
        let state: Arc<Mutex<State>> = Arc::default();
        let answering = state.clone();
        Ok(Self { state, mock: Mock::on(host, address, move |request| answering.lock().answer(request))? })
    }
}
