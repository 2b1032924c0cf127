//! The sections that matter only with several sites.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::{COORDINATOR_PORT, HostPort, Served, Span, values};

/// With more, a report to a coordinator would no longer be small.
pub const MAX_SERVED: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Agent {
    #[serde(deserialize_with = "serves")]
    pub serves: Vec<Served>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Coordinator {
    #[serde(deserialize_with = "values::listen::<_, COORDINATOR_PORT>")]
    pub listen: SocketAddr,
    #[serde(deserialize_with = "interval")]
    pub interval: Duration,
    #[serde(deserialize_with = "version")]
    pub latest_version: Option<semver::Version>,
    pub download_url: Option<String>,
    /// In place of `dashboard.listen`.
    #[serde(deserialize_with = "dashboard")]
    pub dashboard: Option<Option<SocketAddr>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tunnel {
    pub patience: Span,
    pub containers: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ranking {
    /// Host names or addresses, best first.
    pub prefer: Vec<HostPort>,
    #[serde(deserialize_with = "weight")]
    pub round_trip: f64,
    #[serde(deserialize_with = "weight")]
    pub bandwidth: f64,
    #[serde(deserialize_with = "weight")]
    pub health: f64,
}

impl Default for Coordinator {
    fn default() -> Self {
        let listen = (Ipv6Addr::UNSPECIFIED, COORDINATOR_PORT).into();
        Self { listen, interval: Duration::from_secs(10), latest_version: None, download_url: None, dashboard: None }
    }
}

impl Default for Tunnel {
    fn default() -> Self {
        Self { patience: Span(Duration::from_millis(500)), containers: false }
    }
}

impl Default for Ranking {
    fn default() -> Self {
        Self { prefer: Vec::new(), round_trip: 1.0, bandwidth: 1.0, health: 1.0 }
    }
}

fn serves<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Served>, D::Error> {
    let serves = Some(Vec::deserialize(from)?).filter(|serves| serves.len() <= MAX_SERVED);
    serves.ok_or_else(|| Error::custom(format!("an agent serves at most {MAX_SERVED} ranges; join some of them")))
}

fn dashboard<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<SocketAddr>>, D::Error> {
    values::dashboard(from).map(Some)
}

fn interval<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    let interval = Some(Span::deserialize(from)?.0).filter(|interval| *interval >= Duration::from_millis(100));
    interval.ok_or_else(|| Error::custom(r#"the interval must be at least "100ms""#))
}

fn version<'de, D: Deserializer<'de>>(from: D) -> Result<Option<semver::Version>, D::Error> {
    let version =
        String::deserialize(from).ok().and_then(|text| text.trim().trim_start_matches(['v', 'V']).parse().ok());
    version.map(Some).ok_or_else(|| Error::custom(r#"expected a version of three numbers, such as "1.4.0""#))
}

fn weight<'de, D: Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    let weight = f64::deserialize(from).ok().filter(|weight| (0.0..=1000.0).contains(weight));
    weight.ok_or_else(|| Error::custom("expected a weight from 0 to 1000, such as 2 or 0.5"))
}
