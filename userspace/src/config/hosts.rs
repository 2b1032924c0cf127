//! Lists of host names, and the presets that add to them.

use std::io;
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;

use super::mistakes::{invalid, parse_toml, suggest};
use super::{ConfigError, read_text};

macro_rules! presets {
    ($($name:literal),*) => {
        /// The presets that ship with Nearwire, each with its text.
        pub const PRESETS: &[(&str, &str)] = &[$(($name, include_str!(concat!("../../presets/", $name, ".toml")))),*];
    };
}
presets!("crates", "go", "huggingface", "npm", "oci", "python");

/// A DNS name, or with `*.` in front, every name below one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Pattern(String);

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let pattern = Self(text.trim().trim_end_matches('.').to_ascii_lowercase());
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        let is_name =
            pattern.domain().split('.').all(is_label) && pattern.domain().parse::<std::net::IpAddr>().is_err();
        let mend = "a host name such as files.example.org or *.example.org, with no scheme, port or path";
        if is_name { Ok(pattern) } else { Err(format!("`{text}` is not {mend}")) }
    }
}

impl Pattern {
    /// The name that all of its matches are, or are below.
    pub fn domain(&self) -> &str {
        self.0.strip_prefix("*.").unwrap_or(&self.0)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct Hosts(pub Vec<Pattern>);

impl Hosts {
    pub fn contains(&self, name: &str) -> bool {
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        self.0
            .iter()
            .any(|Pattern(pattern)| pattern.strip_prefix('*').map_or(name == *pattern, |below| name.ends_with(below)))
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Preset {
    pub hosts: Hosts,
    /// These count as `hosts` too.
    pub share_authorized: Hosts,
}

/// The shipped preset of a name that is `written` in the config's `text`, and the file for it in `presets` beside that.
pub(super) fn preset(written: &Spanned<String>, text: &str, config: &Path) -> Result<Vec<Preset>, ConfigError> {
    let name = written.get_ref().trim();
    let path = config.with_file_name("presets").join(format!("{name}.toml"));
    let own = match read_text(&path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => None,
        text => Some(text.map_err(|cause| ConfigError::Unreadable { path: path.clone(), cause })?),
    };
    let shipped = PRESETS.iter().filter(|(shipped, _)| shipped.eq_ignore_ascii_case(name)).map(|(_, text)| *text);
    let found: Vec<Preset> =
        shipped.chain(own.as_deref()).map(|text| parse_toml(text, &path)).collect::<Result<_, _>>()?;
    if found.is_empty() {
        let shipped: Vec<&str> = PRESETS.iter().map(|(name, _)| *name).collect();
        let all = shipped.join(", ");
        let mend = suggest(name, shipped);
        let name = name.escape_debug();
        let problem = format!("the preset `{name}` is none of {all}, and has no file {}{mend}", path.display());
        return Err(invalid(text, config, Some(written.span()), problem));
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn a_wildcard_matches_whole_labels_below_its_name() {
        let hosts = Hosts(["Files.test", "*.cdn.test."].map(|text| text.to_owned().try_into().unwrap()).into());
        assert!(["files.test", "FILES.test.", "a.cdn.test", "a.b.cdn.test"].iter().all(|name| hosts.contains(name)));
        assert!(
            !["a.files.test", "cdn.test", "evilcdn.test", "files.test.evil", ""]
                .iter()
                .any(|name| hosts.contains(name))
        );
        for text in ["*", "", "a.*.test", "https://a.test", "a.test:443", "192.0.2.1", "é.test"] {
            assert!(Pattern::try_from(text.to_owned()).is_err(), "{text}");
        }
    }

    #[test]
    fn a_file_beside_the_config_extends_a_preset_or_adds_one() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("presets")).unwrap();
        std::fs::write(folder.path().join("presets/python.toml"), "hosts = ['mirror.test']").unwrap();
        std::fs::write(folder.path().join("presets/ours.toml"), "share_authorized = ['registry.test']").unwrap();
        let parse =
            |names: &[&str]| Config::parse(&format!("https.presets = {names:?}"), &folder.path().join("nearwire.toml"));

        let config = parse(&["python", "ours"]).unwrap();
        assert!(["pypi.org", "mirror.test", "registry.test"].iter().all(|name| config.https.hosts.contains(name)));
        assert!(
            config.cache.share_authorized.contains("registry.test")
                && !config.cache.share_authorized.contains("pypi.org")
        );
        assert!(PRESETS.iter().all(|(name, _)| !parse(&[name]).unwrap().https.hosts.0.is_empty()));
        assert!(parse(&["pypi"]).unwrap_err().to_string().contains("oci, python"));
    }
}
