//! A file on one server, and what that server answers in each of the file's versions. No I/O.

use std::io::Read;

use fastrand::Rng;
use nearwire_lab::noise;

use crate::mock::Message;

/// How a server names the versions of a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Validator {
    Hash,
    /// Both servers count alike, so their tags are the same for different content.
    Counter,
    /// The server has two backends, and each has its own tag.
    PerBackend,
    /// The server says "not modified" for any date that is not before its own.
    Date,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lifetime {
    Unstated,
    /// Longer than a history takes.
    MaxAge,
    SMaxage,
    NoCache,
}

/// How both servers treat one file.
#[derive(Clone, Copy, Debug)]
pub struct Style {
    pub validator: Validator,
    pub lifetime: Lifetime,
    /// The server encodes the file, unless a request asks for `identity`.
    pub encodes: bool,
    size: u64,
}

impl Style {
    /// A file that stays fresh, so that the cache answers for it.
    pub fn fresh(size: u64) -> Self {
        Self { validator: Validator::Hash, lifetime: Lifetime::MaxAge, encodes: false, size }
    }

    pub fn draw(random: &mut Rng) -> Self {
        use {Lifetime::*, Validator::*};
        Self {
            validator: random.choice([Hash, Counter, PerBackend, Date, Date, None]).unwrap(),
            lifetime: random.choice([Unstated, Unstated, MaxAge, MaxAge, MaxAge, SMaxage, NoCache]).unwrap(),
            encodes: random.u8(..5) == 0,
            size: random.choice([100, 20_000, 700_000]).unwrap(),
        }
    }
}

pub struct Version {
    number: usize,
    /// Dates go back as well as forth.
    date: String,
    /// `None` once the file is deleted.
    content: Option<Vec<u8>>,
    /// The server has sent or confirmed it, so a cache may have it.
    pub was_served: bool,
}

pub struct File {
    name: String,
    pub style: Style,
    /// The last is the present one.
    pub versions: Vec<Version>,
}

impl File {
    /// `name` is different for each server's file.
    pub fn new(name: String, style: Style) -> Self {
        let mut file = Self { name, style, versions: Vec::new() };
        file.change();
        file
    }

    /// What the next version will have.
    pub fn next_content(&self) -> Vec<u8> {
        let number = self.versions.len();
        // With no validator, the length is all that tells two versions apart.
        let size = self.style.size + if self.style.validator == Validator::None { number as u64 } else { 0 };
        let mut content = Vec::new();
        noise(&format!("{} {number}", self.name), size).read_to_end(&mut content).unwrap();
        content
    }

    pub fn change(&mut self) {
        let number = self.versions.len();
        let content = self.next_content();
        let minute = (30 + number * 37) % 60;
        let date = format!("Wed, 01 Jan 2020 00:{minute:02}:{:02} GMT", number / 60);
        self.versions.push(Version { number, date, content: Some(content), was_served: false });
    }

    pub fn delete(&mut self) {
        self.change();
        self.versions.last_mut().unwrap().content = None;
    }

    pub fn size(&self) -> u64 {
        self.style.size
    }

    /// The request field that asks for nothing if the file is at `version`, and the value for `If-Range`.
    pub fn condition(&self, version: &Version, backend: u8) -> Option<(&'static str, String)> {
        let tag = match self.style.validator {
            Validator::Hash => blake3::hash(version.content.as_ref()?).to_hex().to_string(),
            Validator::Counter => version.number.to_string(),
            Validator::PerBackend => format!("{}-{backend}", version.number),
            Validator::Date => return Some(("If-Modified-Since", version.date.clone())),
            Validator::None => return None,
        };
        Some(("If-None-Match", format!("\"{tag}\"")))
    }

    pub fn answer(&self, version: &Version, backend: u8, request: &Message) -> Message {
        let Some(content) = &version.content else { return Message::response(404, "", "gone") };
        let mut fields = vec!["Content-Type: a/b|Accept-Ranges: bytes".to_owned()];
        fields.push(match self.style.lifetime {
            Lifetime::Unstated => String::new(),
            Lifetime::MaxAge => "Cache-Control: max-age=3600".into(),
            Lifetime::SMaxage => "Cache-Control: s-maxage=31536000".into(),
            Lifetime::NoCache => "Cache-Control: no-cache".into(),
        });
        match self.condition(version, backend) {
            Some(("If-None-Match", tag)) => fields.push(format!("ETag: {tag}")),
            Some((_, date)) if request.field("if-modified-since").is_some_and(|since| *since >= *date) => {
                return Message::response(304, "", "");
            }
            Some((_, date)) => fields.push(format!("Last-Modified: {date}")),
            None => {}
        }
        fields.extend(self.style.encodes.then(|| "Vary: Accept-Encoding".into()));
        if !self.style.encodes || request.field("accept-encoding") == Some("identity") {
            return request.answer_with(&fields.join("|"), content);
        }
        fields.push("Content-Encoding: x-reversed".into());
        request.answer_with(&fields.join("|"), &content.iter().rev().copied().collect::<Vec<u8>>())
    }
}
