//! Gives a command under `run` this host's certificate authority, beside the roots that it had.

use std::ffi::OsString;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use crate::file::replace_file;
use crate::tls::CERTIFICATE;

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

/// The variables to set. There are none unless the daemon has an authority.
pub fn environment(runtime_dir: &Path) -> io::Result<Vec<(&'static str, OsString)>> {
    let ours = match fs::read(runtime_dir.join(CERTIFICATE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        ours => ours?,
    };
    let folder = own_folder(runtime_dir)?;
    // A file is named by its content and never removed, since a process that the command leaves behind may need it.
    let write = |content: &[u8]| {
        let path = folder.join(&blake3::hash(content).to_hex()[..32]);
        if path.exists() { Ok(path) } else { replace_file(&path, content, 0o644).map(|()| path) }
    };
    let with_ours = |had: &[u8]| write(&[&ours, had].concat()).map(PathBuf::into_os_string);
    let system = SYSTEM_BUNDLES.iter().find_map(|bundle| fs::read(bundle).ok()).unwrap_or_default();
    // Some programs stop looking in these folders once they are given a file.
    let folders = set("SSL_CERT_DIR")
        .map(|list| env::split_paths(&list).flat_map(|folder| read_roots(&folder)).collect::<Vec<_>>().concat());

    // Whether the others read OpenSSL's variable depends on how they were built.
    let openssl = set("SSL_CERT_FILE").and_then(|path| fs::read(path).ok()).unwrap_or_default();
    let usual = [&system[..], b"\n", &openssl].concat();
    let mut variables: Vec<(&str, OsString)> = Vec::new();
    for variable in &VARIABLES {
        // Roots that cannot be read are the program's to complain of.
        if let Ok(had) = variable.roots().map_or_else(|| Ok(usual.clone()), |path| read_roots(&path)) {
            let all = [had, variable.roots_for_urls(), folders.clone().unwrap_or_default()];
            variables.push((variable.name, with_ours(&all.join(&b'\n'))?));
        }
    }
    let node = set("NODE_EXTRA_CA_CERTS").and_then(|path| fs::read(path).ok());
    variables.push(("NODE_EXTRA_CA_CERTS", with_ours(&node.unwrap_or_default())?));
    if let Some(Ok(had)) = NPM.roots().map(|path| read_roots(&path)) {
        variables.push((NPM.name, with_ours(&had)?));
    }
    // apt reads no variable for this. Its own files are read after this one, and so win.
    if set("APT_CONFIG").is_none() {
        let setting = format!("Acquire::https::CAInfo \"{}\";\n", with_ours(&system)?.display());
        variables.push(("APT_CONFIG", write(setting.as_bytes())?.into()));
    }
    // Nor does wget, when it is built with GnuTLS. A later line, or the user's own file, wins here too.
    let wgetrc = fs::read(set("SYSTEM_WGETRC").unwrap_or_else(|| "/etc/wgetrc".into())).unwrap_or_default();
    let setting = format!("ca_certificate = {}\n", with_ours(&usual)?.display());
    variables.push(("SYSTEM_WGETRC", write(&[setting.as_bytes(), &wgetrc].concat())?.into()));
    Ok(variables)
}

fn set(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

impl Variable {
    fn roots(&self) -> Option<PathBuf> {
        set(self.name)
            .map(PathBuf::from)
            .or_else(|| self.settings(false).next())
            .or_else(|| self.fallbacks.iter().find_map(|name| set(name)).map(PathBuf::from))
    }

    /// Those that git has for single URLs, which the variable would override too.
    fn roots_for_urls(&self) -> Vec<u8> {
        let paths = self.settings(true).filter(|_| set(self.name).is_none());
        paths.flat_map(|path| read_roots(&path)).collect::<Vec<Vec<u8>>>().join(&b'\n')
    }

    /// The one that wins comes first.
    fn settings(&self, for_urls: bool) -> impl Iterator<Item = PathBuf> {
        let (key, files) = self.setting;
        let texts = files.iter().filter_map(|file| fs::read_to_string(expand(file)?).ok());
        texts.flat_map(move |text| find_settings(&text, key, for_urls).into_iter().rev())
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

/// A file of certificates, or a folder of such files.
fn read_roots(path: &Path) -> io::Result<Vec<u8>> {
    if !path.is_dir() {
        return fs::read(path);
    }
    let files: std::collections::BTreeSet<PathBuf> =
        fs::read_dir(path)?.flatten().flat_map(|entry| entry.path().canonicalize()).collect();
    let texts = files
        .iter()
        .flat_map(fs::read_to_string)
        .filter(|text| text.contains("BEGIN CERTIFICATE") && !text.contains("PRIVATE KEY"));
    Ok(texts.collect::<Vec<String>>().join("\n").into_bytes())
}

/// A folder that only this user can write to. Others can read it, since the command may become one of them.
fn own_folder(runtime_dir: &Path) -> io::Result<PathBuf> {
    let uid = nix::unistd::geteuid();
    let folder =
        if uid.is_root() { runtime_dir.join("roots") } else { env::temp_dir().join(format!("nearwire-roots-{uid}")) };
    if fs::create_dir(&folder).is_ok() {
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755))?;
    }
    let found = folder.symlink_metadata()?;
    if !found.is_dir() || found.uid() != uid.as_raw() || found.mode() & 0o022 != 0 {
        return Err(io::Error::other(format!(
            "{} is not this user's alone; remove it, or set TMPDIR",
            folder.display()
        )));
    }
    Ok(folder)
}
