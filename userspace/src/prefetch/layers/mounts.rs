//! The overlay filesystems that are mounted, and their lower layers, from the text of `mountinfo`. No I/O.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// Each layer as it was written, with the folders from which that may start, likeliest first.
#[derive(Debug, PartialEq)]
pub struct Overlay {
    lower: Vec<PathBuf>,
    near: Vec<PathBuf>,
}

impl Overlay {
    /// Container engines shorten a long list by making it relative to a folder above the mount or its upper layer.
    /// One that is not found is given as it was written.
    pub fn layers(&self, find: impl Fn(&Path) -> Option<PathBuf>) -> Vec<Result<PathBuf, PathBuf>> {
        let place = |lower: &PathBuf| {
            self.near.iter().flat_map(|near| near.ancestors()).find_map(|base| find(&base.join(lower)))
        };
        self.lower.iter().map(|lower| place(lower).ok_or_else(|| lower.clone())).collect()
    }
}

/// Undoes the kernel's octal escapes.
fn unescaped(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let escaped = rest
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    bytes
}

fn path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

/// Splits at colons that no backslash protects.
fn list(value: &[u8]) -> Vec<PathBuf> {
    let mut parts = Vec::new();
    let mut part = Vec::new();
    let mut bytes = value.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b':' => parts.push(std::mem::take(&mut part)),
            b'\\' => part.extend(bytes.next()),
            _ => part.push(byte),
        }
    }
    parts.into_iter().chain([part]).filter(|part| !part.is_empty()).map(path).collect()
}

/// By device number and options, which all mounts of one overlay share.
pub fn overlays(mountinfo: &[u8]) -> HashMap<Vec<u8>, Overlay> {
    let parse = |line: &[u8]| {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [_, b"overlay", _, options] = fields.get(fields.iter().position(|field| *field == b"-")?..)? else {
            return None;
        };
        let mut overlay = Overlay { lower: Vec::new(), near: vec![path(unescaped(fields.get(4)?))] };
        for option in options.split(|byte| *byte == b',').map(unescaped) {
            let (name, value) = option.split_at(option.iter().position(|byte| *byte == b'=').map_or(0, |at| at + 1));
            match name {
                b"lowerdir=" => overlay.lower.extend(list(value)),
                b"lowerdir+=" | b"datadir+=" => overlay.lower.push(path(value.to_vec())),
                b"upperdir=" if value.starts_with(b"/") => overlay.near.insert(0, path(value.to_vec())),
                _ => {}
            }
        }
        Some(([fields.get(2)?, &b" "[..], options].concat(), overlay))
    };
    mountinfo.split(|byte| *byte == b'\n').filter_map(parse).collect()
}

/// Whether the filesystem that has `file` is read-only itself. The service sees writable ones through read-only mounts.
pub fn is_read_only(mountinfo: &[u8], file: &Path) -> bool {
    let parse = |line: &[u8]| {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let point = path(unescaped(fields.get(4)?));
        let is_read_only = fields.last()?.split(|byte| *byte == b',').next()? == b"ro";
        file.starts_with(&point).then(|| (point.components().count(), is_read_only))
    };
    let deepest = mountinfo.split(|byte| *byte == b'\n').filter_map(parse).max_by_key(|(depth, _)| *depth);
    deepest.is_some_and(|(_, is_read_only)| is_read_only)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_only_mount_does_not_make_its_filesystem_read_only() {
        let mountinfo = b"3 2 7:0 / /home/image ro - squashfs /dev/loop0 ro,errors=continue\n\
            2 1 8:1 /home /home ro - ext4 /dev/sda1 rw\n";
        assert!(!is_read_only(mountinfo, Path::new("/home/layer")));
        assert!(is_read_only(mountinfo, Path::new("/home/image/layer")));
    }

    #[test]
    fn layers_are_found_however_the_engine_wrote_them() {
        let layers = |options: &str| {
            let mountinfo = format!(
                "1 2 0:3 / /proc rw - proc proc rw\n7 1 0:9 / /var/d/id/merged rw shared:1 - overlay none rw,{options}\n"
            );
            let found = overlays(mountinfo.as_bytes()).into_values().next().unwrap();
            let layers =
                found.layers(|path| (path.starts_with("/var/d/l") || path.starts_with("/a")).then(|| path.into()));
            layers.into_iter().flatten().collect::<Vec<PathBuf>>()
        };
        let paths = |paths: &[&str]| paths.iter().map(PathBuf::from).collect::<Vec<PathBuf>>();
        assert_eq!(
            layers(r"lowerdir=/a/b\040c:/a/d\134:e\054::/a/f,upperdir=/u"),
            paths(&["/a/b c", "/a/d:e,", "/a/f"])
        );
        assert_eq!(layers("lowerdir+=/a/b:c,lowerdir+=/a/d"), paths(&["/a/b:c", "/a/d"]));
        assert_eq!(layers("lowerdir=l/A:l/B:gone,upperdir=id/diff"), paths(&["/var/d/l/A", "/var/d/l/B"]));
    }
}
