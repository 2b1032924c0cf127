//! The files of an installation, which `install` and `deb` both lay out.

pub mod deb;
pub mod install;
mod manual;

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use nearwire_lab::output;

const UNITS: [&str; 2] = ["nearwire.service", "nearwire-coordinator.service"];
/// The operator's, once they are there. Each comes from the second file, in `packaging`.
const CONFIGS: [(&str, &str); 2] =
    [("etc/nearwire/nearwire.toml", "nearwire.toml"), ("etc/logrotate.d/nearwire", "logrotate")];

struct File {
    /// From the root.
    path: PathBuf,
    content: Vec<u8>,
    mode: u32,
}

impl File {
    fn new(path: impl Into<PathBuf>, content: impl Into<Vec<u8>>) -> Self {
        Self { path: path.into(), content: content.into(), mode: 0o644 }
    }

    /// It replaces the old one in one step, even while that is running.
    fn write(&self, root: &Path) -> Result<()> {
        let target = root.join(&self.path);
        let draft = target.with_added_extension("new");
        let writing = (DirBuilder::new().mode(0o755).recursive(true).create(target.parent().unwrap_or(root)))
            .and_then(|()| fs::write(&draft, &self.content))
            .and_then(|()| fs::set_permissions(&draft, Permissions::from_mode(self.mode)))
            .and_then(|()| fs::rename(&draft, &target));
        writing.with_context(|| format!("cannot write {}", target.display()))
    }
}

fn shipped(name: &str) -> Result<String> {
    fs::read_to_string(Path::new("packaging").join(name)).with_context(|| format!("cannot read packaging/{name}"))
}

fn configs() -> Result<Vec<File>> {
    CONFIGS.iter().map(|(path, name)| Ok(File::new(path, shipped(name)?))).collect()
}

/// All but the configs, for a `prefix` such as `usr`.
fn files(binaries: &Path, prefix: &str) -> Result<Vec<File>> {
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    let binary = binaries.join("nearwire");
    let share = Path::new(prefix).join("share");
    let content = fs::read(&binary).with_context(|| format!("cannot read {}", binary.display()))?;
    let mut files = vec![File { mode: 0o755, ..File::new(format!("{prefix}/bin/nearwire"), content) }];
    for unit in UNITS {
        let text = shipped(unit)?.replace("@BIN@", &format!("/{prefix}/bin"));
        files.push(File::new(format!("{prefix}/lib/systemd/system/{unit}"), text));
    }
    let zsh = if prefix == "usr" { "zsh/vendor-completions/_nearwire" } else { "zsh/site-functions/_nearwire" };
    let shells = [
        ("bash", "bash-completion/completions/nearwire"),
        ("zsh", zsh),
        ("fish", "fish/vendor_completions.d/nearwire.fish"),
    ];
    for (shell, path) in shells {
        files.push(File::new(share.join(path), output(Command::new(&binary).args(["completions", shell]))? + "\n"));
    }
    let pages = tempfile::tempdir()?;
    output(Command::new(&binary).arg("manual").arg(pages.path()))?;
    for page in fs::read_dir(pages.path())?.flatten() {
        files.push(File::new(share.join("man/man1").join(page.file_name()), fs::read(page.path())?));
    }
    files.push(File::new(
        share.join("man/man5/nearwire.toml.5"),
        manual::page(&fs::read_to_string("docs/configuration.md")?),
    ));
    let docs = fs::read_dir("docs")?.flatten().map(|entry| entry.path());
    for doc in docs.chain(["README.md", "LICENSE-MIT", "LICENSE-APACHE"].map(PathBuf::from)) {
        files.push(File::new(share.join("doc/nearwire").join(&doc), fs::read(&doc)?));
    }
    Ok(files)
}
