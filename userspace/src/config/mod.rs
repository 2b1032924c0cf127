//! The configuration file. Every key is optional, and a wrong one is refused with its line.

mod hosts;
pub mod served;
mod sites;
mod text;
mod values;

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

pub use hosts::{Hosts, PRESETS};
pub use served::{NEVER, Served, is_never};
pub use sites::{Agent, Coordinator, MOST_SERVED, Ranking, Tunnel};
pub use text::read_text;
pub use values::{Cidr, HostPort, Scope, Size, Span, parse_size};

pub const DEFAULT_PATH: &str = "/etc/nearwire/nearwire.toml";
pub const FLEET_PORT: u16 = 7420;
pub const COORDINATOR_PORT: u16 = 7421;
pub const DEFAULT_SITE: &str = "default";

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read the config file {path}: {cause}")]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{path}, line {line}: {problem}\n    {text}")]
    Invalid { path: PathBuf, line: usize, problem: String, text: String },
    #[error("https.presets names `{name}`, which is none of {shipped}; for one of your own, write {path}")]
    NoPreset { name: String, shipped: String, path: PathBuf },
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub state_dir: PathBuf,
    pub runtime_dir: PathBuf,
    pub intercept: Intercept,
    pub store: Store,
    pub fleet: Fleet,
    pub https: Https,
    pub cache: Cache,
    pub agent: Agent,
    pub coordinator: Coordinator,
    pub tunnel: Tunnel,
    pub ranking: Ranking,
    pub prefetch: Prefetch,
    dashboard: Reserved,
}

/// A section whose name is fixed, and which this version does not act on.
type Reserved = Option<serde::de::IgnoredAny>;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Intercept {
    pub scope: Scope,
    #[serde(deserialize_with = "values::ports")]
    pub http_ports: Vec<NonZeroU16>,
    pub bypass: Vec<Cidr>,
    pub containers: bool,
    pub trust_recent: Span,
    pub drain: Span,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    pub max_size: Size,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fleet {
    pub key_file: Option<PathBuf>,
    pub site: String,
    #[serde(deserialize_with = "values::listen::<_, FLEET_PORT>")]
    pub listen: SocketAddr,
    pub peers: Vec<HostPort>,
    pub coordinators: Vec<HostPort<COORDINATOR_PORT>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Https {
    /// With those of the presets.
    pub hosts: Hosts,
    presets: Vec<String>,
    #[serde(deserialize_with = "values::ports")]
    pub ports: Vec<NonZeroU16>,
    pub extra_roots: Vec<PathBuf>,
    pub containers: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    pub share_authorized: Hosts,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Prefetch {
    pub links: bool,
    pub layers: bool,
    pub depth: u8,
    #[serde(deserialize_with = "values::size")]
    pub budget: u64,
}

impl Default for Prefetch {
    fn default() -> Self {
        Self { links: false, layers: false, depth: 1, budget: 512 << 20 }
    }
}

impl Default for Https {
    fn default() -> Self {
        let ports = NonZeroU16::new(443).into_iter().collect();
        Self { hosts: Hosts::default(), presets: Vec::new(), ports, extra_roots: Vec::new(), containers: false }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            state_dir: "/var/lib/nearwire".into(),
            runtime_dir: "/run/nearwire".into(),
            intercept: Intercept::default(),
            store: Store::default(),
            fleet: Fleet::default(),
            agent: Agent::default(),
            coordinator: Coordinator::default(),
            tunnel: Tunnel::default(),
            ranking: Ranking::default(),
            https: Https::default(),
            cache: Cache::default(),
            prefetch: Prefetch::default(),
            dashboard: None,
        }
    }
}

impl Default for Intercept {
    fn default() -> Self {
        Self {
            scope: Scope::Run,
            http_ports: [80, 8080].into_iter().filter_map(NonZeroU16::new).collect(),
            bypass: Vec::new(),
            containers: false,
            trust_recent: Span(Duration::from_secs(5)),
            drain: Span(Duration::from_secs(30)),
        }
    }
}

impl Default for Store {
    fn default() -> Self {
        Self { max_size: Size(20 << 30) }
    }
}

impl Default for Fleet {
    fn default() -> Self {
        Self {
            key_file: None,
            site: DEFAULT_SITE.into(),
            listen: (Ipv6Addr::UNSPECIFIED, FLEET_PORT).into(),
            peers: Vec::new(),
            coordinators: Vec::new(),
        }
    }
}

impl Config {
    /// Reads `path`, or else the default file, which alone may be missing.
    pub fn load(path: Option<&Path>) -> Result<Self, ConfigError> {
        let file = path.unwrap_or(Path::new(DEFAULT_PATH));
        match std::path::absolute(file).and_then(|file| Ok((read_text(&file)?, file))) {
            Ok((text, file)) => Self::parse(&text, &file),
            Err(cause) if path.is_none() && cause.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            Err(cause) => Err(ConfigError::Unreadable { path: file.into(), cause }),
        }
    }

    /// Relative paths are taken from the file's folder, so they mean the same to every command.
    fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = parse_toml(text, path)?;
        let folder = path.parent().unwrap_or(Path::new("/"));
        for path in [&mut config.state_dir, &mut config.runtime_dir]
            .into_iter()
            .chain(&mut config.fleet.key_file)
            .chain(&mut config.https.extra_roots)
        {
            *path = folder.join(&path);
        }
        for name in &config.https.presets {
            for preset in hosts::preset(name.trim(), path)? {
                config.https.hosts.0.extend(preset.hosts.0.into_iter().chain(preset.share_authorized.0.clone()));
                config.cache.share_authorized.0.extend(preset.share_authorized.0);
            }
        }
        Ok(config)
    }

    /// The ports on which TLS is looked for.
    pub fn tls_ports(&self) -> &[NonZeroU16] {
        if self.https.hosts.0.is_empty() { &[] } else { &self.https.ports }
    }

    /// The settings for interception, whose ports are all those that we look at.
    pub fn interception(&self) -> Intercept {
        Intercept { http_ports: [&self.intercept.http_ports, self.tls_ports()].concat(), ..self.intercept.clone() }
    }

    /// Takes over the settings that can change while a daemon runs, and names those that differ and cannot.
    pub fn update(&mut self, mut new: Self) -> Vec<&'static str> {
        fn keep<T: Clone + PartialEq>(name: &'static str, old: &T, new: &mut T) -> Option<&'static str> {
            (std::mem::replace(new, old.clone()) != *old).then_some(name)
        }
        let fixed = [
            keep("state_dir", &self.state_dir, &mut new.state_dir),
            keep("runtime_dir", &self.runtime_dir, &mut new.runtime_dir),
            keep("fleet.key_file", &self.fleet.key_file, &mut new.fleet.key_file),
            keep("fleet.site", &self.fleet.site, &mut new.fleet.site),
            keep("fleet.listen", &self.fleet.listen, &mut new.fleet.listen),
        ];
        *self = new;
        fixed.into_iter().flatten().collect()
    }

    /// Settings that are accepted and have no effect.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings =
            Vec::from_iter(self.dashboard.map(|_| "[dashboard] has no effect in this version".to_owned()));
        for port in self.tls_ports().iter().filter(|port| self.intercept.http_ports.contains(port)) {
            warnings.push(format!("port {port} is in https.ports, so plain HTTP on it is not cached"));
        }
        let of_a_fleet = [
            ("fleet.peers", self.fleet.peers.len()),
            ("fleet.coordinators", self.fleet.coordinators.len()),
            ("agent.serves", self.agent.serves.len()),
        ];
        for (key, _) in of_a_fleet.iter().filter(|(_, len)| *len > 0 && self.fleet.key_file.is_none()) {
            warnings.push(format!("{key} has no effect without fleet.key_file"));
        }
        warnings
    }
}

fn parse_toml<T: serde::de::DeserializeOwned>(text: &str, path: &Path) -> Result<T, ConfigError> {
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = before.matches('\n').count();
        ConfigError::Invalid {
            path: path.into(),
            line: line + 1,
            problem: error.message().trim_end().replace("unknown field", "unknown key"),
            text: text.lines().nth(line).unwrap_or_default().trim().to_owned(),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Config, ConfigError> {
        Config::parse(text, Path::new("/etc/nw/nearwire.toml"))
    }

    #[test]
    fn the_manual_shows_the_defaults() {
        let manual = std::fs::read_to_string("../docs/configuration.md").unwrap();
        let example = manual.split("```toml").nth(1).unwrap().split("```").next().unwrap();
        assert_eq!(parse(example).unwrap(), Config::default());
    }

    #[test]
    fn relative_paths_start_at_the_file() {
        let config = parse("state_dir = 'state'\n[fleet]\nkey_file = 'fleet.key'").unwrap();
        assert_eq!(config.state_dir, Path::new("/etc/nw/state"));
        assert_eq!(config.fleet.key_file.unwrap(), Path::new("/etc/nw/fleet.key"));
    }

    #[test]
    fn values_may_be_spelled_as_people_spell_them() {
        let size = |text: &str| parse(&format!("store.max_size = {text}")).unwrap().store.max_size.0;
        for spelling in ["'20 GiB'", "'20GB'", "'20g'", "' 20 gib '", "21474836480"] {
            assert_eq!(size(spelling), 20 << 30, "{spelling}");
        }
        assert_eq!(size("'1.5 TiB'"), 3 << 39);
        assert_eq!(
            parse("intercept.bypass = ['192.0.2.7', '198.51.100.9/24', '::ffff:192.0.2.8']\nfleet.peers = ['Cache.Example', '2001:db8::1']\nfleet.listen = '0.0.0.0'").unwrap(),
            parse("intercept.bypass = ['192.0.2.7/32', '198.51.100.0/24', '192.0.2.8/32']\nfleet.peers = ['cache.example:7420', '[2001:db8::1]:7420']\nfleet.listen = '0.0.0.0:7420'").unwrap(),
        );
    }

    #[test]
    fn a_wrong_key_or_value_is_refused_with_its_line_and_the_mend() {
        for (line, mend) in [
            ("store.max_sise = '1 GiB'", "`max_size`"),
            ("store.max_size = 'big'", "\"20 GiB\""),
            ("store.max_size = '1 MiB'", "at least 16 MiB"),
            ("intercept.scope = 'all'", "\"run\", \"host\" or a list"),
            ("intercept.scope = ['a/../..']", "`..`"),
            ("intercept.http_ports = [0]", "1 to 65535"),
            ("intercept.bypass = ['10.0.0.0/33']", "192.0.2.0/24"),
            ("intercept.trust_recent = '5'", "\"5s\""),
            ("fleet.peers = ['http://a:1']", "host:7420"),
            ("fleet.listen = 'everywhere'", "[::]:7420"),
            ("fleet.coordinators = ['a b']", "host:7421"),
            ("agent.serves = ['db.test']", "198.51.100.7:5432"),
            ("coordinator.latest_version = '2'", "\"1.4.0\""),
            ("coordinator.interval = '0s'", "at least"),
            ("ranking.health = -1", "from 0 to 1000"),
            ("https.hosts = ['https://a.test/']", "no scheme"),
        ] {
            let message = parse(&format!("\n\n{line}\n")).unwrap_err().to_string();
            assert!(message.starts_with("/etc/nw/nearwire.toml, line 3: ") && message.contains(mend), "{message}");
        }
    }

    #[test]
    fn a_setting_without_effect_is_reported() {
        assert_eq!(parse("[dashboard]").unwrap().warnings(), ["[dashboard] has no effect in this version"]);
        let keyless = parse("agent.serves = ['192.0.2.1']").unwrap();
        assert_eq!(keyless.warnings(), ["agent.serves has no effect without fleet.key_file"]);
    }
}
