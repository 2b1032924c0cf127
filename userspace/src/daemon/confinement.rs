//! Finds the settings that the unit's confinement defeats without an error.

use std::path::PathBuf;
use std::sync::LazyLock;

use crate::config::Config;

/// The folders that `PrivateTmp=` has replaced with ones that only the service sees.
static PRIVATE: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let mountinfo = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let private = |line: &str| {
        let mut fields = line.split(' ').skip(3);
        let root = fields.next()?;
        fields.next().filter(|_| root.contains("/systemd-private-")).map(PathBuf::from)
    };
    String::from_utf8_lossy(&mountinfo).lines().filter_map(private).collect()
});

pub fn warnings(config: &Config) -> Vec<String> {
    let paths = [
        ("state_dir", Some(&config.state_dir)),
        ("runtime_dir", Some(&config.runtime_dir)),
        ("log.access", config.log.access.as_ref()),
    ];
    let warning = |(key, path): (&str, Option<&PathBuf>)| {
        let folder = PRIVATE.iter().find(|folder| path.is_some_and(|path| path.starts_with(folder)))?.display();
        Some(format!(
            "{key} is in the service's own {folder}, which nobody else sees and each stop empties; choose another place"
        ))
    };
    paths.into_iter().filter_map(warning).collect()
}
