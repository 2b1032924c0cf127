//! The servers that an agent dials for others, and the addresses that it never does.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::sync::LazyLock;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Cidr;

/// Addresses that mean another server on each host, or none: this network, loopback, link-local (with
/// the clouds' metadata services), multicast and reserved. They are neither intercepted nor served.
pub static NEVER: LazyLock<[IpNet; 9]> = LazyLock::new(|| {
    let prefixes = [
        "0.0.0.0/8",
        "127.0.0.0/8",
        "169.254.0.0/16",
        "224.0.0.0/3",
        "::/96",
        "fe80::/10",
        "ff00::/8",
        // Metadata services outside link-local space.
        "100.100.100.200/32",
        "fd00:ec2::/64",
    ];
    prefixes.map(|prefix| prefix.parse().expect("a valid prefix"))
});

pub fn is_never(address: IpAddr) -> bool {
    NEVER.iter().any(|never| never.contains(&address.to_canonical()))
}

/// A range of addresses, on one port or on all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Served {
    pub range: IpNet,
    pub port: Option<NonZeroU16>,
}

/// The greater of two names its servers more exactly.
pub type Specificity = (u8, bool);

impl Served {
    pub fn overlaps(&self, other: &Self) -> bool {
        (self.range.contains(&other.range) || other.range.contains(&self.range))
            && self.port.zip(other.port).is_none_or(|(ours, theirs)| ours == theirs)
    }

    /// How specific the most specific of `all` is that covers `server`, if one does.
    pub fn covering(all: &[Self], server: SocketAddr) -> Option<Specificity> {
        let address = server.ip().to_canonical();
        let covers = |served: &&Self| {
            served.range.contains(&address) && served.port.is_none_or(|port| port.get() == server.port())
        };
        let most = all.iter().filter(covers).map(|served| (served.range.prefix_len(), served.port.is_some())).max();
        most.filter(|_| !is_never(address))
    }
}

impl TryFrom<String> for Served {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let text = text.trim();
        let range = |text: &str| Cidr::try_from(text.replace(['[', ']'], "")).ok().map(|cidr| cidr.0);
        let with_port =
            text.rsplit_once(':').filter(|(before, _)| before.contains([']', '/']) || !before.contains(':'));
        let served = match with_port {
            Some((before, port)) => {
                range(before).zip(port.parse().ok()).map(|(range, port)| Self { range, port: Some(port) })
            }
            None => range(text).map(|range| Self { range, port: None }),
        };
        match served {
            Some(served) if NEVER.iter().any(|never| never.contains(&served.range)) => Err(format!(
                "`{text}` is never served, since it means another server on each host; give the server's own address"
            )),
            Some(served) => Ok(served),
            None => Err(format!(
                "`{text}` is not a range or an address, with or without a port, such as 198.51.100.0/24 or 198.51.100.7:5432"
            )),
        }
    }
}

impl fmt::Display for Served {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.range.addr();
        let is_one = self.range.prefix_len() == self.range.max_prefix_len();
        match self.port {
            Some(port) if is_one => SocketAddr::new(address, port.get()).fmt(out),
            Some(port) => write!(out, "{}:{port}", self.range),
            None if is_one => address.fmt(out),
            None => self.range.fmt(out),
        }
    }
}

impl From<Served> for String {
    fn from(served: Served) -> Self {
        served.to_string()
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn served(texts: &[&str]) -> Vec<Served> {
        texts.iter().map(|text| Served::try_from(text.to_string()).unwrap()).collect()
    }

    #[test]
    fn each_spelling_is_read_and_written_back() {
        for (text, clean) in [
            (" 198.51.100.9/24 ", "198.51.100.0/24"),
            ("198.51.100.7:5432", "198.51.100.7:5432"),
            ("198.51.100.0/24:873", "198.51.100.0/24:873"),
            ("2001:DB8::7", "2001:db8::7"),
            ("[2001:db8::7]", "2001:db8::7"),
            ("[2001:db8::7]:5432", "[2001:db8::7]:5432"),
            ("[2001:db8::/64]:80", "2001:db8::/64:80"),
            ("::ffff:192.0.2.1", "192.0.2.1"),
        ] {
            assert_eq!((served(&[text])[0].to_string(), served(&[clean])), (clean.into(), served(&[text])));
        }
        for text in ["", "db.test:5432", "192.0.2.1:0", "192.0.2.1:", "192.0.2.0/33", "127.0.0.1:80", "169.254.0.0/16"]
        {
            assert!(Served::try_from(text.to_string()).is_err(), "{text}");
        }
    }

    #[test]
    fn serving_everything_leaves_out_what_is_local_to_the_agent() {
        let all = served(&["0.0.0.0/0", "::/0", "192.0.2.0/24", "192.0.2.0/24:80"]);
        let covering = |server: &str| Served::covering(&all, server.parse().unwrap());
        for server in [
            "127.0.0.1:80",
            "0.0.0.0:80",
            "169.254.169.254:80",
            "100.100.100.200:80",
            "224.0.0.1:80",
            "[::1]:80",
            "[::]:80",
            "[::ffff:127.0.0.1]:80",
            "[::ffff:169.254.169.254]:80",
            "[fe80::1]:80",
            "[fd00:ec2::254]:80",
        ] {
            assert_eq!(covering(server), None, "{server}");
        }
        assert_eq!(
            ["203.0.113.1:80", "192.0.2.1:81", "192.0.2.1:80"].map(covering),
            [Some((0, false)), Some((24, false)), Some((24, true))]
        );
        assert_eq!(Served::covering(&all[3..], "192.0.2.1:81".parse().unwrap()), None);
    }
}
