//! Builds the kernel programs, and checks that the checked-in object is what the source gives.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use nearwire_lab::output;

use crate::machine::{cargo, install, run, target_dir, workspace};

const OBJECT: &str = "interceptor-ebpf/built/interceptor.o";
const STAMP: &str = "interceptor-ebpf/built/stamp";
const SOURCES: [&str; 3] = ["interceptor-ebpf/Cargo.toml", "interceptor-ebpf/src", "interceptor-ebpf/src/kernel"];
/// Debian's compiler, which has `core` for the BPF target. Rustup's has not.
const RUSTC: &str = "/usr/bin/rustc";
const LINKER: &str = "bpf-linker@0.10.3";

pub fn rebuild() -> Result<()> {
    let object = build()?;
    fs::write(OBJECT, object)?;
    fs::write(STAMP, format!("{}\n{}\n", source_digest()?, compiler()?))?;
    Ok(())
}

/// Only the same compiler gives the same bytes. With another, the source must still build, and must
/// be the source that the stamp names.
pub fn check() -> Result<()> {
    const STALE: &str = "the kernel programs' object is stale; run `cargo xtask ebpf` and commit the result";
    let object = build()?;
    let stamp = fs::read_to_string(STAMP)?;
    let (digest, built_by) = stamp.trim_end().split_once('\n').context(STALE)?;
    ensure!(digest == source_digest()?, STALE);
    if built_by == compiler()? {
        ensure!(object == fs::read(OBJECT)?, STALE);
    } else {
        eprintln!("The object was built by {built_by}, so its source was compared and not its bytes.");
    }
    Ok(())
}

fn compiler() -> Result<String> {
    output(Command::new(RUSTC).arg("--version"))
}

fn source_digest() -> Result<String> {
    let mut files: Vec<PathBuf> = Vec::new();
    for source in SOURCES.map(Path::new) {
        match fs::read_dir(source) {
            Ok(folder) => files.extend(folder.flatten().map(|entry| entry.path()).filter(|path| path.is_file())),
            Err(_) => files.push(source.into()),
        }
    }
    files.sort();
    let mut digest = blake3::Hasher::new();
    for file in files {
        digest.update(&fs::read(file)?);
    }
    Ok(digest.finalize().to_string())
}

/// A folder that holds only the compiler's own LLVM. The linker loads the first one that it finds.
fn compilers_llvm(target: &Path) -> Result<PathBuf> {
    let libraries = output(Command::new("ldd").arg(RUSTC).env_remove("LD_LIBRARY_PATH"))?;
    let llvm = libraries.split_whitespace().find(|word| word.contains("/libLLVM")).context("rustc links no LLVM")?;
    let folder = target.join("llvm");
    fs::create_dir_all(&folder)?;
    run(Command::new("ln").args(["-sf", llvm]).arg(folder.join("libLLVM.so")))?;
    Ok(folder)
}

fn build() -> Result<Vec<u8>> {
    install(&["rustc-web", "libstd-rust-web-dev-bpf"])?;
    let home = env::home_dir().context("HOME is not set")?;
    let tools = home.join(".cache/nearwire-tools");
    run(cargo().args(["install", "--quiet", "--locked", LINKER, "--root"]).arg(&tools))?;

    let registry = env::var_os("CARGO_HOME").map_or_else(|| home.join(".cargo"), PathBuf::from).join("registry/src");
    let mut flags = vec![
        r#"--cfg=bpf_target_arch="x86_64""#.to_owned(),
        "-Clink-arg=--btf".to_owned(),
        format!("-Clinker={}", tools.join("bin/bpf-linker").display()),
        format!("--remap-path-prefix={}=nearwire", workspace().display()),
    ];
    for index in fs::read_dir(registry)? {
        flags.push(format!("--remap-path-prefix={}=crates", index?.path().display()));
    }
    let target = target_dir().join("kernel");
    run(cargo()
        .args(["build", "--quiet", "--locked", "--package=nearwire-ebpf", "--features=kernel", "--profile=ebpf"])
        .args(["--target=bpfel-unknown-none", "--target-dir"])
        .arg(&target)
        .env("RUSTC", RUSTC)
        .env("RUSTC_BOOTSTRAP", "1")
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .env("LD_LIBRARY_PATH", compilers_llvm(&target)?))?;

    let libraries = PathBuf::from(output(Command::new("rustc").args(["--print", "target-libdir"]))?);
    let stripped = target.join("interceptor.o");
    run(Command::new(libraries.with_file_name("bin/rust-objcopy"))
        .arg("--strip-debug")
        .arg(target.join("bpfel-unknown-none/ebpf/interceptor"))
        .arg(&stripped))?;
    Ok(fs::read(stripped)?)
}
