//! Calls members and coordinators with the fleet key, without joining the fleet.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use super::identity::Identity;
use super::link::{CallError, Link};
use super::members::{Hello, Welcome};
use super::{FleetError, FleetKey};

pub struct Visitor(Identity);

impl Visitor {
    pub fn new(key_file: &Path) -> Result<Self, FleetError> {
        Identity::issue(&FleetKey::load(key_file)?).map(Self).map_err(FleetError::Certificate)
    }

    pub async fn dial(&self, address: SocketAddr) -> Result<Link, CallError> {
        Link::dial(&self.0, address).await
    }

    /// Asks a member who it is. Since we are of no site that it could be at, it does not call back.
    pub async fn greet(&self, link: &Link, within: Duration) -> Result<Welcome, CallError> {
        link.call(&Hello { site: self.0.node.to_string(), port: 0, is_agent: false }, within).await
    }
}
