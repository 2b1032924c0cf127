//! The sections about what a daemon or a coordinator shows of itself.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::Deserialize;

use super::{Hosts, values};

pub const DASHBOARD_PORT: u16 = 7422;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dashboard {
    /// `None` turns it off.
    #[serde(deserialize_with = "values::dashboard")]
    pub listen: Option<SocketAddr>,
    /// The names under which it may be opened, beside `localhost`.
    pub hosts: Hosts,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    #[serde(deserialize_with = "values::optional_file")]
    pub access: Option<PathBuf>,
}

impl Default for Dashboard {
    fn default() -> Self {
        Self { listen: Some((Ipv4Addr::LOCALHOST, DASHBOARD_PORT).into()), hosts: Hosts::default() }
    }
}
