//! Builds the Debian package.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use nearwire_lab::output;

use super::{CONFIGS, File, configs, files, shipped};
use crate::machine::install;

const COPYRIGHT: &str = "Copyright the Nearwire authors. Nearwire is under the MIT licence, in LICENSE-MIT beside this file, or\n\
                         the Apache 2.0 licence, in /usr/share/common-licenses/Apache-2.0, as you choose.\n";

/// Returns the package, which it has put in `folder`.
pub fn deb(binaries: &Path, revision: u32, folder: &Path) -> Result<PathBuf> {
    install(&["binutils", "dpkg-dev"])?;
    let work = tempfile::tempdir()?;
    let binary = "debian/nearwire/usr/bin/nearwire";
    let root = work.path().join("debian/nearwire");
    let sh = |line: &str| output(Command::new("bash").args(["-euo", "pipefail", "-c", line]).current_dir(work.path()));
    let mut all = files(binaries, "usr")?;
    all.retain(|file| !file.path.ends_with("LICENSE-APACHE"));
    all.push(File::new("usr/share/doc/nearwire/copyright", COPYRIGHT));
    all.iter().chain(&configs()?).try_for_each(|file| file.write(&root))?;
    sh(&format!(
        "strip --remove-section=.comment {binary}; gzip -9nr debian/nearwire/usr/share/man; touch debian/control"
    ))?;

    let version = format!("{}-{revision}", env!("CARGO_PKG_VERSION"));
    let architecture = sh("dpkg --print-architecture")?;
    let libraries = sh(&format!("dpkg-shlibdeps -O {binary}"))?;
    let values = [
        ("@VERSION@", version.clone()),
        ("@ARCHITECTURE@", architecture.clone()),
        ("@DEPENDS@", libraries.strip_prefix("shlibs:Depends=").context("the binary needs no library")?.to_owned()),
        ("@SIZE@", sh("du -sk --apparent-size debian/nearwire | cut -f1")?),
        ("@NEXT_STEPS@", shipped("next-steps.txt")?.trim_end().to_owned()),
    ];
    let sums = sh("cd debian/nearwire; find usr -type f -print0 | sort -z | xargs -0 md5sum")? + "\n";
    File::new("DEBIAN/md5sums", sums).write(&root)?;
    File::new("DEBIAN/conffiles", CONFIGS.map(|(path, _)| format!("/{path}\n")).concat()).write(&root)?;
    for (name, mode) in [("control", 0o644), ("postinst", 0o755), ("prerm", 0o755), ("postrm", 0o755)] {
        let text =
            values.iter().fold(shipped(&format!("deb/{name}"))?, |text, (mark, value)| text.replace(mark, value));
        File { mode, ..File::new(format!("DEBIAN/{name}"), text) }.write(&root)?;
    }
    fs::create_dir_all(folder)?;
    let package = folder.join(format!("nearwire_{version}_{architecture}.deb"));
    output(Command::new("dpkg-deb").args(["--root-owner-group", "-Zgzip", "-z6", "--build"]).arg(root).arg(&package))?;
    Ok(package)
}
