//! Reads TOML, and says of a mistake where it is and what was probably meant.

use std::ops::Range;
use std::path::Path;

use serde::de::DeserializeOwned;

use super::ConfigError;

/// A name that is less like the one written is no longer suggested as what was meant.
const ALIKE: f64 = 0.5;

fn likeness(written: &str, name: &str) -> f64 {
    strsim::normalized_damerau_levenshtein(&written.trim().to_lowercase().replace('-', "_"), name)
}

fn nearest<'a>(written: &str, names: impl IntoIterator<Item = &'a str>) -> Option<(&'a str, f64)> {
    names
        .into_iter()
        .map(|name| (name, likeness(written, name)))
        .reduce(|best, next| if next.1 > best.1 { next } else { best })
}

/// The end of a sentence about a wrong name.
pub fn suggest<'a>(written: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    let alike = nearest(written, names).filter(|(_, likeness)| *likeness >= ALIKE);
    alike.map(|(name, _)| format!("; did you mean `{name}`?")).unwrap_or_default()
}

/// From serde's words about an unknown key, that key and those that it knows in its place.
fn unknown(message: &str) -> Option<(&str, Vec<&str>)> {
    let (key, known) = message.strip_prefix("unknown field `")?.rsplit_once("`, expected ")?;
    Some((key, known.split('`').skip(1).step_by(2).collect()))
}

/// Every key of `T`, with its section. Serde names them when it refuses another.
pub fn keys<T: DeserializeOwned>() -> Vec<String> {
    let under = |section: &str| -> Vec<String> {
        let refusal = toml::from_str::<T>(&format!("{section}'?' = 0")).err();
        let known = refusal.as_ref().and_then(|refusal| unknown(refusal.message())).unwrap_or_default().1;
        known.iter().map(|key| format!("{section}{key}")).collect()
    };
    let within = |name: String| Some(under(&format!("{name}."))).filter(|keys| !keys.is_empty()).unwrap_or(vec![name]);
    under("").into_iter().flat_map(within).collect()
}

fn explain<T: DeserializeOwned>(message: &str) -> String {
    let Some((key, known)) = unknown(message) else {
        return message
            .replace("expected a sequence", r#"expected a list in brackets, such as ["a"]"#)
            .replace("duplicate key", "this is in the file already; change it there")
            .replace("expected a boolean", "expected true or false, without quotes");
    };
    let all = keys::<T>();
    let (here, here_by) = nearest(key, known.iter().copied()).unwrap_or_default();
    let placed = || all.iter().map(|full| full.split_once('.').unwrap_or(("", full)));
    let (there, there_by) = nearest(key, placed().map(|(_, name)| name)).unwrap_or_default();
    let mend = match placed().find(|(_, name)| *name == there) {
        Some(("", _)) if there_by > here_by.max(ALIKE) => format!("did you mean `{there}`, above the first section?"),
        Some((section, _)) if there_by > here_by.max(ALIKE) => format!("did you mean `{there}` under [{section}]?"),
        _ if here_by >= ALIKE => format!("did you mean `{here}`?"),
        _ => format!("the nearest is `{here}`, of {}", known.join(", ")),
    };
    format!("unknown key `{}`; {mend}", key.escape_debug())
}

/// A mistake at `span` of a file's `text`.
pub fn invalid(text: &str, path: &Path, span: Option<Range<usize>>, problem: String) -> ConfigError {
    let line = span.and_then(|span| text.get(..span.start)).unwrap_or_default().matches('\n').count();
    let text = text.lines().nth(line).unwrap_or_default().trim().replace(char::is_control, " ");
    // A key file that was named in place of the config must not end up in a log.
    let text =
        if text.contains("fleet-key") { "(a fleet key, which belongs in a file of its own)".into() } else { text };
    ConfigError::Invalid { path: path.into(), line: line + 1, problem, text }
}

pub fn parse_toml<T: DeserializeOwned>(text: &str, path: &Path) -> Result<T, ConfigError> {
    toml::from_str(text).map_err(|error| invalid(text, path, error.span(), explain::<T>(error.message().trim_end())))
}
