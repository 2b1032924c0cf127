//! Installs under `/usr/local`, and takes that away again.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use anyhow::{Context, Result, ensure};

use super::{File, UNITS, configs, files, shipped};
use crate::machine::run;

const DAEMON: &str = "nearwire.service";
const PREFIX: &str = "usr/local";
/// The paths of all that was installed but the configs, one on each line.
const LIST: &str = "usr/local/share/doc/nearwire/installed";

fn has_systemd(root: &Path) -> bool {
    root == "/" && Path::new("/run/systemd/system").is_dir()
}

fn is_packaged(root: &Path) -> bool {
    root.join("var/lib/dpkg/info/nearwire.md5sums").exists()
}

/// After an earlier uninstall, there is no binary left to ask where the store is.
fn purge_usual_store(root: &Path) -> Result<()> {
    let store = root.join("var/lib/nearwire/store");
    if store.exists() {
        let lock = fs::File::open(&store)?;
        lock.try_lock().with_context(|| format!("a daemon is using {}; stop it first", store.display()))?;
        fs::remove_dir_all(store)?;
    }
    println!("A store in another state_dir than /var/lib/nearwire is left where it is.");
    remove(root, Path::new("var/lib/nearwire/agents"))
}

fn listed(root: &Path) -> Vec<PathBuf> {
    fs::read_to_string(root.join(LIST)).unwrap_or_default().lines().map(PathBuf::from).collect()
}

/// With the folders of ours that this empties.
fn remove(root: &Path, path: &Path) -> Result<()> {
    match fs::remove_file(root.join(path)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        removed => removed.with_context(|| format!("cannot remove {}", root.join(path).display()))?,
    }
    let ours = path.ancestors().skip(1).take_while(|folder| folder.iter().any(|part| part == "nearwire"));
    for folder in ours {
        let _ = fs::remove_dir(root.join(folder));
    }
    Ok(())
}

pub fn install(binaries: &Path, root: &Path) -> Result<()> {
    ensure!(
        !is_packaged(root),
        "the Debian package is installed, and this would hide it; upgrade that, or remove it first"
    );
    let earlier = listed(root);
    let mut files = files(binaries, PREFIX)?;
    let paths: Vec<PathBuf> = files.iter().map(|file| file.path.clone()).collect();
    files.insert(0, File::new(LIST, paths.iter().map(|path| format!("{}\n", path.display())).collect::<String>()));
    files.extend(configs()?.into_iter().filter(|config| !root.join(&config.path).exists()));
    files.iter().try_for_each(|file| file.write(root))?;
    earlier.iter().filter(|path| !paths.contains(path)).try_for_each(|path| remove(root, path))?;
    if has_systemd(root) {
        run(Command::new("systemctl").arg("daemon-reload"))?;
        let is_active = Command::new("systemctl").args(["--quiet", "is-active", DAEMON]).status()?.success();
        let has_handed_over =
            is_active && Command::new(root.join(PREFIX).join("bin/nearwire")).arg("restart").status()?.success();
        let others = UNITS.into_iter().filter(|unit| *unit != DAEMON || !has_handed_over);
        run(Command::new("systemctl").arg("try-restart").args(others))?;
    }
    match earlier.is_empty() {
        true => print!("{}", shipped("next-steps.txt")?),
        false => println!("Nearwire is upgraded, and its config is as it was. Check it with: sudo nearwire doctor"),
    }
    if root == "/" && !has_systemd(root) {
        let first = if earlier.is_empty() { "" } else { "stop any daemon that is running, and " };
        println!("There is no systemd here, so {first}start it with: sudo -b nearwire daemon");
    }
    Ok(())
}

/// Without `purge`, the store and the fleet key stay, and a config that has been changed.
pub fn uninstall(root: &Path, purge: bool) -> Result<()> {
    let installed = listed(root);
    ensure!(purge || !installed.is_empty(), "`cargo xtask install` has put nothing in {}", root.display());
    ensure!(!is_packaged(root), "the Debian package is installed; remove it with apt");
    if has_systemd(root) && !installed.is_empty() {
        run(Command::new("systemctl").arg("stop").args(UNITS))?;
    }
    let binary = root.join(PREFIX).join("bin/nearwire");
    if binary.exists() {
        run(Command::new(binary).arg("retire").args(purge.then_some("--purge")).arg("--root").arg(root))?;
    } else if purge {
        purge_usual_store(root)?;
    }
    let targets =
        fs::read_dir(root.join("etc/systemd/system")).into_iter().flatten().flatten().map(|entry| entry.path());
    let links = targets.flat_map(|target| UNITS.map(|unit| target.join(unit))).filter(|link| link.is_symlink());
    links.collect::<Vec<PathBuf>>().iter().try_for_each(fs::remove_file)?;
    let mut goes = configs()?;
    goes.retain(|config| purge || fs::read(root.join(&config.path)).is_ok_and(|found| found == config.content));
    let key = purge.then(|| "etc/nearwire/fleet.key".into());
    let all = goes.into_iter().map(|config| config.path).chain(key).chain(installed).chain([LIST.into()]);
    all.into_iter().try_for_each(|path| remove(root, &path))?;
    if purge && root.join("var/log/nearwire").exists() {
        fs::remove_dir_all(root.join("var/log/nearwire"))?;
    }
    if has_systemd(root) {
        run(Command::new("systemctl").arg("daemon-reload"))?;
    }
    let kept = root.join("etc/nearwire");
    println!(
        "Nearwire is removed.{}",
        if kept.exists() { format!(" Your files in {} are kept.", kept.display()) } else { String::new() }
    );
    Ok(())
}
