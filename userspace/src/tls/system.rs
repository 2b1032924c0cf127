//! Where this system keeps extra roots.

use std::path::{Path, PathBuf};

/// Each family of distributions' folder for them, and the command that applies a change there.
const STORES: [(&str, &[&str]); 4] = [
    // Without `--fresh`, the links to a root that was removed stay.
    ("/usr/local/share/ca-certificates", &["update-ca-certificates", "--fresh"]),
    ("/etc/pki/ca-trust/source/anchors", &["update-ca-trust"]),
    ("/etc/ca-certificates/trust-source/anchors", &["update-ca-trust"]),
    ("/etc/pki/trust/anchors", &["update-ca-certificates"]),
];

pub struct SystemRoots {
    /// Where our certificate is, when it is installed.
    pub file: PathBuf,
    pub apply: &'static [&'static str],
}

impl SystemRoots {
    /// That of the system in the folder `root`.
    pub fn find(root: &Path) -> Option<Self> {
        let (folder, apply) = STORES.iter().find(|(folder, _)| root.join(&folder[1..]).is_dir())?;
        Some(Self { file: root.join(&folder[1..]).join("nearwire.crt"), apply })
    }

    pub fn installed() -> Option<String> {
        std::fs::read_to_string(Self::find(Path::new("/"))?.file).ok()
    }
}
