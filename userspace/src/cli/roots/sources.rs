//! Reads the files that a command's settings name. Whoever wrote the current folder's `.npmrc` chose those names,
//! so nothing but certificates is taken from them, and no read waits or goes on without end.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use pem::{EncodeConfig, LineEnding, Pem};
use yasna::tags::{TAG_BITSTRING, TAG_SEQUENCE};

/// For one file, or all those of one folder.
const MAX_BYTES: u64 = 64 << 20;
const BEGIN: &str = "-----BEGIN ";
/// OpenSSL reads all of these. The last has a second value after the certificate, which says what it is trusted for.
const LABELS: [&str; 3] = ["CERTIFICATE", "X509 CERTIFICATE", "TRUSTED CERTIFICATE"];

/// The certificates at each path that has been read, in PEM.
#[derive(Default)]
pub struct Sources(HashMap<PathBuf, Option<String>>);

impl Sources {
    /// Those of a file, or of a folder's files. `None` if it cannot be read.
    pub fn read(&mut self, path: &Path) -> Option<String> {
        self.0.entry(path.into()).or_insert_with(|| read_certificates(path)).clone()
    }

    /// For a path from a variable, which may also be the pipe of a shell's `<(...)`.
    pub fn read_variable(&mut self, path: &Path) -> Option<String> {
        let read = || read_substitution(path).map(|text| certificates(&text)).or_else(|| read_certificates(path));
        self.0.entry(path.into()).or_insert_with(read).clone()
    }
}

/// The content of a regular file that is not too large.
pub fn read_file(path: &Path) -> Option<Vec<u8>> {
    // Just to open a device can have an effect. The files in `/proc` that wait for input state a length of 0.
    let len = fs::metadata(path).ok().filter(|found| found.is_file() && found.len() <= MAX_BYTES)?.len();
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path).ok()?;
    read_up_to(file, len)
}

fn read_substitution(path: &Path) -> Option<Vec<u8>> {
    let number = ["/dev/fd", "/proc/self/fd"].iter().find_map(|folder| path.strip_prefix(folder).ok())?;
    let descriptor: i32 = number.to_str()?.parse().ok()?;
    if descriptor <= libc::STDERR_FILENO || !fs::metadata(path).ok()?.file_type().is_fifo() {
        return None;
    }
    read_up_to(File::open(path).ok()?, MAX_BYTES)
}

fn read_up_to(file: File, len: u64) -> Option<Vec<u8>> {
    let mut content = Vec::new();
    file.take(len).read_to_end(&mut content).ok()?;
    Some(content)
}

fn read_certificates(path: &Path) -> Option<String> {
    // It is the usual way to say that there are none.
    if path == "/dev/null" {
        return Some(String::new());
    }
    if !path.is_dir() {
        return read_file(path).map(|text| certificates(&text));
    }
    let files: BTreeSet<PathBuf> =
        fs::read_dir(path).ok()?.flatten().flat_map(|entry| entry.path().canonicalize()).collect();
    let mut read = 0;
    let texts = files.iter().filter_map(|file| read_file(file)).take_while(|text| {
        read += text.len() as u64;
        read <= MAX_BYTES
    });
    Some(texts.map(|text| certificates(&text)).collect())
}

/// Each certificate in `text`, encoded anew. A block that is wrong costs none of the others.
fn certificates(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text);
    let blocks = text.split(BEGIN).skip(1).filter_map(|block| pem::parse([BEGIN, block].concat()).ok());
    let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
    blocks.filter_map(|block| certificate(&block)).map(|block| pem::encode_config(&block, config)).collect()
}

/// Only the outline of X.509 is checked, which no key has. Programs accept old roots that a strict parser would not.
fn certificate(block: &Pem) -> Option<Pem> {
    let label = LABELS.into_iter().find(|label| *label == block.tag())?;
    let wrapped = yasna::construct_der(|writer| writer.write_sequence(|all| all.next().write_der(block.contents())));
    let values = yasna::parse_ber(&wrapped, |all| all.collect_sequence_of(|value| value.read_der())).ok()?;
    let outline = yasna::parse_ber(values.first()?, |certificate| {
        certificate.collect_sequence_of(|part| Ok(part.read_tagged_der()?.tag()))
    });
    let kept = if label.starts_with("TRUSTED") { values.len().min(2) } else { 1 };
    (outline.ok()? == [TAG_SEQUENCE, TAG_SEQUENCE, TAG_BITSTRING]).then(|| Pem::new(label, values[..kept].concat()))
}
