//! Gives a command under `run` this host's certificate authority, beside the roots that it had.

mod bundles;
mod sources;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use crate::daemon::run_record;
use crate::tls::CERTIFICATE;
use bundles::Bundles;
use sources::{Sources, read_file};

/// Where distributions keep all the roots that they trust.
const SYSTEM_BUNDLES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// A variable that names a program's roots.
struct Variable {
    name: &'static str,
    /// The variables that the program reads when this one is not set.
    fallbacks: &'static [&'static str],
    /// A setting that this variable would override, and the files that it may be in.
    setting: (&'static str, &'static [&'static str]),
}

const fn plain(name: &'static str, fallbacks: &'static [&'static str]) -> Variable {
    Variable { name, fallbacks, setting: ("", &[]) }
}

const VARIABLES: [Variable; 6] = [
    plain("SSL_CERT_FILE", &[]),
    plain("CURL_CA_BUNDLE", &["SSL_CERT_FILE"]),
    plain("REQUESTS_CA_BUNDLE", &["CURL_CA_BUNDLE"]),
    Variable {
        setting: (
            "cert",
            &[
                "$PIP_CONFIG_FILE",
                "$VIRTUAL_ENV/pip.conf",
                "$HOME/.config/pip/pip.conf",
                "$HOME/.pip/pip.conf",
                "/etc/pip.conf",
            ],
        ),
        ..plain("PIP_CERT", &["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"])
    },
    Variable {
        setting: ("sslcainfo", &[".git/config", "$HOME/.gitconfig", "$HOME/.config/git/config", "/etc/gitconfig"]),
        ..plain("GIT_SSL_CAINFO", &[])
    },
    Variable {
        setting: ("cainfo", &[".cargo/config.toml", "$CARGO_HOME/config.toml", "$HOME/.cargo/config.toml"]),
        ..plain("CARGO_HTTP_CAINFO", &["SSL_CERT_FILE"])
    },
];
/// npm's own roots, if it has any, replace Node's.
const NPM: Variable = Variable {
    setting: (
        "cafile",
        &[
            ".npmrc",
            "$NPM_CONFIG_USERCONFIG",
            "$HOME/.npmrc",
            "$NVM_BIN/../etc/npmrc",
            "/usr/local/etc/npmrc",
            "/usr/etc/npmrc",
            "/etc/npmrc",
        ],
    ),
    ..plain("npm_config_cafile", &["NPM_CONFIG_CAFILE"])
};

/// The variables to set for the command in `cgroup`. There are none unless the daemon has an authority.
pub fn environment(runtime_dir: &Path, cgroup: &Path) -> io::Result<Vec<(&'static str, OsString)>> {
    let ours = match fs::read_to_string(runtime_dir.join(CERTIFICATE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        ours => ours?,
    };
    let mut sources = Sources::default();
    let system = SYSTEM_BUNDLES.iter().find_map(|bundle| sources.read(Path::new(bundle))).unwrap_or_default();
    // Some programs stop looking in these folders once they are given a file.
    let folders = set("SSL_CERT_DIR").unwrap_or_default();
    let folders: String = env::split_paths(&folders).filter_map(|folder| sources.read(&folder)).collect();
    let mut read_variable = |name: &str| set(name).and_then(|path| sources.read_variable(path.as_ref()));
    // Whether the others read OpenSSL's variable depends on how they were built.
    let usual = system.clone() + &read_variable("SSL_CERT_FILE").unwrap_or_default();
    let mut roots = vec![("NODE_EXTRA_CA_CERTS", read_variable("NODE_EXTRA_CA_CERTS").unwrap_or_default())];
    for variable in &VARIABLES {
        let had = match variable.roots(&mut sources) {
            Roots::Unset => usual.clone(),
            Roots::Read(had) => had,
            Roots::Unreadable => continue,
        };
        roots.push((variable.name, had + &variable.roots_for_urls(&mut sources) + &folders));
    }
    if let Roots::Read(had) = NPM.roots(&mut sources) {
        roots.push((NPM.name, had));
    }

    let mut bundles = Bundles::open(runtime_dir)?;
    let with_ours = |bundles: &mut Bundles, had: &str| bundles.write_public([&ours, had].concat().as_bytes());
    let mut variables: Vec<(&str, OsString)> = Vec::new();
    for (name, had) in roots {
        variables.push((name, with_ours(&mut bundles, &had)?.into()));
    }
    // apt reads no variable for this. Its own files are read after this one, and so win.
    if set("APT_CONFIG").is_none() {
        let setting = format!("Acquire::https::CAInfo \"{}\";\n", with_ours(&mut bundles, &system)?.display());
        variables.push(("APT_CONFIG", bundles.write_public(setting.as_bytes())?.into()));
    }
    let for_wget = with_ours(&mut bundles, &usual)?;
    variables.push(("SYSTEM_WGETRC", write_wgetrc(&mut bundles, &for_wget)?.into()));
    bundles.lease(&std::path::absolute(run_record(runtime_dir, cgroup))?)?;
    Ok(variables)
}

/// wget reads no variable for its roots when it is built with GnuTLS. A later line, or the user's own file, wins.
fn write_wgetrc(bundles: &mut Bundles, roots: &Path) -> io::Result<PathBuf> {
    let original = PathBuf::from(set("SYSTEM_WGETRC").unwrap_or_else(|| "/etc/wgetrc".into()));
    let settings = read_file(&original).unwrap_or_default();
    let content = [format!("ca_certificate = {}\n", roots.display()).as_bytes(), &settings].concat();
    // The settings may have a proxy's password.
    if settings.is_empty() || is_public(&original) {
        bundles.write_public(&content)
    } else {
        bundles.write_private(&content)
    }
}

/// Whether the modes of a file, and of the folders above it, let every user read it.
fn is_public(file: &Path) -> bool {
    let has_mode = |path: &Path, bits: u32| path.metadata().is_ok_and(|found| found.mode() & bits == bits);
    let is_reachable = |file: &Path| file.ancestors().skip(1).all(|folder| has_mode(folder, 0o011));
    file.canonicalize().is_ok_and(|file| has_mode(&file, 0o044) && is_reachable(&file))
}

fn set(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// The roots that a program has been set to use.
enum Roots {
    Unset,
    Read(String),
    /// The setting is left as it is, for the program to complain of.
    Unreadable,
}

impl Variable {
    fn roots(&self, sources: &mut Sources) -> Roots {
        let read = if let Some(path) = set(self.name) {
            sources.read_variable(path.as_ref())
        } else if let Some(path) = self.settings(false).next() {
            sources.read(&path)
        } else if let Some(path) = self.fallbacks.iter().find_map(|name| set(name)) {
            sources.read_variable(path.as_ref())
        } else {
            return Roots::Unset;
        };
        read.map_or(Roots::Unreadable, Roots::Read)
    }

    /// Those that git has for single URLs, which the variable would override too.
    fn roots_for_urls(&self, sources: &mut Sources) -> String {
        let paths: BTreeSet<PathBuf> = self.settings(true).filter(|_| set(self.name).is_none()).collect();
        paths.iter().filter_map(|path| sources.read(path)).collect()
    }

    /// The one that wins comes first.
    fn settings(&self, for_urls: bool) -> impl Iterator<Item = PathBuf> {
        let (key, files) = self.setting;
        let texts = files.iter().filter_map(|file| read_file(&expand(file)?));
        texts.flat_map(move |text| find_settings(&String::from_utf8_lossy(&text), key, for_urls).into_iter().rev())
    }
}

/// A path that may start with a variable or `~`.
fn expand(path: &str) -> Option<PathBuf> {
    let (first, rest) = path.split_once('/').unwrap_or((path, ""));
    let Some(variable) = first.strip_prefix('$').or((first == "~").then_some("HOME")) else { return Some(path.into()) };
    Some(Path::new(&set(variable)?).components().chain(Path::new(rest).components()).collect())
}

/// The values of `key` in a file of `key = value` lines: those in sections such as `[http "URL"]`, or all others.
fn find_settings(text: &str, key: &str, for_urls: bool) -> Vec<PathBuf> {
    let mut is_for_url = false;
    let setting = |line: &str| {
        if let Some(section) = line.trim_start().strip_prefix('[') {
            is_for_url = section.starts_with("http \"");
        }
        let (name, value) = line.split_once('=').filter(|_| is_for_url == for_urls)?;
        let is_key = name.trim().trim_start_matches("http.").eq_ignore_ascii_case(key);
        expand(value.trim().trim_matches(['"', '\''])).filter(|_| is_key)
    };
    text.lines().filter_map(setting).collect()
}
