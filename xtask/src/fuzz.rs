//! Runs cargo-fuzz on the targets in `fuzz`, from their seeds and the recorded fixtures.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::machine::{cargo, install, run, target_dir};

fn targets() -> Result<Vec<String>> {
    let files = fs::read_dir("fuzz/targets")?.flatten().map(|file| file.path());
    Ok(files.filter_map(|file| Some(file.file_stem()?.to_str()?.to_owned())).collect())
}

/// What is found goes to `fuzz/findings`, where the unit tests run it from then on.
pub fn fuzz(names: &[String], seconds: u32) -> Result<()> {
    let targets = targets()?;
    ensure!(names.iter().all(|name| targets.contains(name)), "the targets are: {}", targets.join(", "));
    install(&["g++"])?;
    if !cargo().args(["fuzz", "--version"]).output()?.status.success() {
        run(cargo().args(["install", "--locked", "--debug", "cargo-fuzz"]))?;
    }
    let mut failed: Vec<&str> = Vec::new();
    for target in if names.is_empty() { &targets } else { names } {
        let corpus = target_dir().join("corpus").join(target);
        fs::create_dir_all(&corpus)?;
        let seeds = ["fuzz/seeds", "tests/fixtures/format-1"].map(|folder| Path::new(folder).join(target));
        // A sanitizer would need nightly Rust, and these parsers have no unsafe code.
        let mut command = cargo();
        command.args(["fuzz", "run", "--dev", "--sanitizer=none", "--features=linked", target]).arg(corpus);
        command.args(seeds.iter().filter(|folder| folder.exists())).args(["--", "-timeout=10", "-malloc_limit_mb=128"]);
        command.args([format!("-max_total_time={seconds}"), format!("-artifact_prefix=fuzz/findings/{target}-")]);
        failed.extend(
            run(command.args(["-max_len=30000", "-verbosity=0", "-print_final_stats=1"]))
                .err()
                .map(|_| target.as_str()),
        );
    }
    ensure!(failed.is_empty(), "these did not build, or found something: {}", failed.join(", "));
    Ok(())
}
