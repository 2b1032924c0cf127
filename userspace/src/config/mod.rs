//! The configuration file. Every key is optional, and a wrong one is refused with its line.

mod hosts;
mod mistakes;
mod observing;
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
use toml::Spanned;

pub use hosts::{Hosts, PRESETS};
use mistakes::parse_toml;
pub use observing::{Dashboard, Log};
pub use served::{NEVER, Served, is_never};
pub use sites::{Agent, Coordinator, MAX_SERVED, Ranking, Tunnel};
pub use text::{read_text, read_text_from};
pub use values::{Cidr, HostPort, MinFree, Preference, Scope, Size, Span, parse_size};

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
    pub dashboard: Dashboard,
    pub log: Log,
}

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
    pub min_free: MinFree,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fleet {
    /// `None` too while a key that is not required is missing.
    pub key_file: Option<PathBuf>,
    key_required: bool,
    pub site: String,
    #[serde(deserialize_with = "values::listen::<_, FLEET_PORT>")]
    pub listen: SocketAddr,
    pub peers: Vec<HostPort>,
    pub coordinators: Vec<HostPort<COORDINATOR_PORT>>,
    pub share: bool,
    /// In bytes a second.
    #[serde(deserialize_with = "values::rate")]
    pub upload_limit: Option<u64>,
    pub prefer: Preference,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Https {
    /// With those of the presets.
    pub hosts: Hosts,
    presets: Vec<Spanned<String>>,
    #[serde(deserialize_with = "values::ports")]
    pub ports: Vec<NonZeroU16>,
    pub extra_roots: Vec<PathBuf>,
    pub containers: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    pub share_authorized: Hosts,
    pub guess_lifetime: Span,
}

impl Default for Cache {
    fn default() -> Self {
        Self { share_authorized: Hosts::default(), guess_lifetime: Span(Duration::ZERO) }
    }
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
            dashboard: Dashboard::default(),
            log: Log::default(),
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
        Self { max_size: Size(20 << 30), min_free: MinFree::Auto }
    }
}

impl Default for Fleet {
    fn default() -> Self {
        Self {
            key_file: None,
            key_required: true,
            site: DEFAULT_SITE.into(),
            listen: (Ipv6Addr::UNSPECIFIED, FLEET_PORT).into(),
            peers: Vec::new(),
            coordinators: Vec::new(),
            share: true,
            upload_limit: None,
            prefer: Preference::Time,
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

    /// The defaults, with what can be read of the two folders in a file that has a mistake.
    pub fn folders_in(file: &Path) -> Self {
        let text = read_text(file).unwrap_or_default();
        let line =
            |key: &str| text.lines().find(|line| line.trim_start().starts_with(key) && Self::parse(line, file).is_ok());
        let lines: Vec<&str> = ["state_dir", "runtime_dir"].into_iter().filter_map(line).collect();
        Self::parse(&lines.join("\n"), file).unwrap_or_default()
    }

    /// Relative paths are taken from the file's folder, so they mean the same to every command.
    fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = parse_toml(text, path)?;
        let file = path;
        let folder = path.parent().unwrap_or(Path::new("/"));
        for path in [&mut config.state_dir, &mut config.runtime_dir]
            .into_iter()
            .chain(&mut config.fleet.key_file)
            .chain(&mut config.https.extra_roots)
            .chain(&mut config.log.access)
        {
            if path.starts_with("~") {
                let at = text.find("\"~").or_else(|| text.find("'~")).map(|at| at..at);
                return Err(mistakes::invalid(text, file, at, "`~` has no meaning here; write the whole path".into()));
            }
            *path = folder.join(&path);
        }
        let is_missing = |key: &mut PathBuf| key.try_exists().is_ok_and(|exists| !exists);
        config.fleet.key_file.take_if(|key| !config.fleet.key_required && is_missing(key));
        for name in std::mem::take(&mut config.https.presets) {
            for preset in hosts::preset(&name, text, path)? {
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
        let mut warnings = Vec::new();
        for port in self.tls_ports().iter().filter(|port| self.intercept.http_ports.contains(port)) {
            warnings.push(format!("port {port} is in https.ports, so plain HTTP on it is not cached"));
        }
        let of_a_fleet = [
            ("fleet.peers", self.fleet.peers.len()),
            ("fleet.coordinators", self.fleet.coordinators.len()),
            ("agent.serves", self.agent.serves.len()),
        ];
        for (key, _) in of_a_fleet.iter().filter(|(_, len)| *len > 0 && self.fleet.key_file.is_none()) {
            warnings.push(format!("{key} has no effect without a key in fleet.key_file"));
        }
        warnings
    }
}

#[cfg(test)]
mod tests;
