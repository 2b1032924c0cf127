//! Reads a small text file however an editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const LONGEST: u64 = 1 << 20;

/// The file's text with `\n` line ends. It may be UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read_text(path: &Path) -> io::Result<String> {
    read_text_from(File::open(path)?)
}

pub fn read_text_from(file: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.take(LONGEST + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > LONGEST {
        return Err(io::Error::other("it is over 1 MiB; split it if it is a list, or name another file"));
    }
    decode(&bytes).map_err(|line| io::Error::other(format!("line {line} is not Unicode text; save it as UTF-8")))
}

/// Fails with the number of the first line that is not text.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // A comment in a legacy code page changes no meaning.
    let garbled = |line: &str| line.contains(char::REPLACEMENT_CHARACTER) && !line.trim_start().starts_with('#');
    match text.lines().position(garbled) {
        Some(line) => Err(line + 1),
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_line_ends_and_utf16_make_no_difference() {
        for saved in ["a = 'é'\nb = 1\n", "\u{feff}a = 'é'\r\nb = 1\r\n", "a = 'é'\rb = 1\r"] {
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "a = 'é'\nb = 1\n");
            }
        }
    }

    #[test]
    fn a_value_in_a_legacy_code_page_is_not_guessed_at() {
        assert_eq!(decode(b"# caf\xe9\nsite = 'caf\xe9'\n"), Err(2));
    }
}
